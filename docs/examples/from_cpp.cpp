// txdsm from C++: each rank files a team under its name, and rank 0 lists them in order.
// Build: c++ -std=c++17 -O2 -fno-ivopts from_cpp.cpp $(pkg-config --cflags --libs txdsm)
#include <algorithm>
#include <iostream>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <txdsm.h>

struct Team {
    int *scores = nullptr;
    size_t count = 0;

    int best() const { return *std::max_element(scores, scores + count); }
};

static void check(bool succeeded)
{
    if (!succeeded)
        throw std::runtime_error(dsm_last_error());
}

static void *must(void *object)
{
    check(object != nullptr);
    return object;
}

static void file(dsm_map *teams, const std::string &name, std::initializer_list<int> scores)
{
    DSM_TX(0) {
        Team *team = new (must(dsm_new(DSM_TYPE(Team, scores), 1))) Team;
        check(dsm_map_put(teams, name.data(), name.size(), team) == DSM_OK);
        if (scores.size() == 0)
            throw std::invalid_argument(name + " has no scores"); // aborts the transaction
        team->scores = static_cast<int *>(must(dsm_alloc(scores.size() * sizeof(int))));
        team->count = scores.size();
        std::copy(scores.begin(), scores.end(), team->scores);
    }
}

int main()
{
    check(dsm_init() == DSM_OK);
    dsm_map *teams = dsm_rank() == 0 ? dsm_map_new() : nullptr;
    check(dsm_broadcast(&teams, sizeof teams, 0) == DSM_OK);
    file(teams, "team " + std::to_string(dsm_rank()), {1, 10 * dsm_rank(), 5});
    try {
        file(teams, "nobody", {});
    } catch (const std::invalid_argument &) {
    }
    check(dsm_barrier() == DSM_OK);
    auto print = [](const void *key, size_t size, void *team, void *) {
        std::string_view name(static_cast<const char *>(key), size);
        std::cout << name << ": " << static_cast<Team *>(team)->best() << '\n';
        return 0;
    };
    if (dsm_rank() == 0)
        check(dsm_map_visit(teams, "", 0, print, nullptr) == DSM_OK);
    check(dsm_finalize() == DSM_OK);
}
