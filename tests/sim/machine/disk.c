#include "tests/sim/machine/disk.h"

#include "dsm/storage/disk/files.h"
#include "dsm/store/latch.h"
#include "tests/sim/machine/threads.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FIRST_FILE = 1 << 20, SECTOR_BYTES = 512, NAME_BYTES = 48, READ_FRACTION = 16 };

typedef ARRAY(uint8_t) contents;

struct edit {
    enum { EDIT_WRITE, EDIT_PUNCH, EDIT_TRUNCATE } kind;
    uint64_t at;
    uint64_t size;
    uint8_t *bytes;
};

struct file {
    contents cached;
    contents durable;
    ARRAY(struct edit) edits;
    size_t flushed; /* of the edits */
};

struct name {
    char path[NAME_BYTES];
    struct file *cached;
    struct file *durable;
    bool is_folder;
};

/* A new file, a rename, or with no file a removal. */
struct naming {
    struct name *name;
    struct file *file;
};

/* All of its files are in one folder, so flushing any folder flushes every name. */
struct disk {
    enum disk_health health;
    ARRAY(struct name *) names;
    ARRAY(struct naming) namings;
    size_t flushed; /* of the namings */
};

struct handle {
    struct file *file; /* NULL once it is closed */
    enum files_mode mode;
    const struct name *name; /* that it was opened by */
};

static struct storage {
    struct disk disks[DISKS_MAX];
    ARRAY(struct handle) handles;
    uint64_t flush_ns_max;
} storage;

void disk_begin_run(uint64_t flush_ns_max)
{
    storage = (struct storage){.flush_ns_max = flush_ns_max};
}

void disk_set_health(uint32_t host, enum disk_health health)
{
    storage.disks[host].health = health;
}

static struct disk *this_disk(void)
{
    return &storage.disks[this_process()->host];
}

static void resize(contents *bytes, uint64_t size)
{
    if (size > bytes->count) {
        size_t more = size - bytes->count;
        memset(array_extend(bytes, more), 0, more);
    }
    bytes->count = size;
}

static void apply(contents *bytes, struct edit edit)
{
    if (edit.kind == EDIT_TRUNCATE) {
        resize(bytes, edit.at);
    } else if (edit.kind == EDIT_WRITE && edit.size > 0) {
        resize(bytes, max_u64(bytes->count, edit.at + edit.size));
        memcpy(bytes->items + edit.at, edit.bytes, edit.size);
    } else if (edit.at < bytes->count) {
        memset(bytes->items + edit.at, 0, min_u64(edit.size, bytes->count - edit.at));
    }
}

static void change(struct file *file, struct edit edit)
{
    apply(&file->cached, edit);
    *array_push(&file->edits) = edit;
}

static void flush_edits(struct file *file, size_t until)
{
    for (; file->flushed < until; file->flushed++) {
        apply(&file->durable, file->edits.items[file->flushed]);
        free(file->edits.items[file->flushed].bytes);
    }
}

static void flush_naming(const struct disk *disk, struct naming naming)
{
    for (size_t i = 0; i < disk->names.count; i++)
        if (disk->names.items[i]->durable == naming.file)
            disk->names.items[i]->durable = NULL;
    naming.name->durable = naming.file;
}

/* The file may get its new length without the bytes. */
static void tear(contents *bytes, struct edit edit)
{
    uint64_t end = edit.at + edit.size;
    uint64_t odds = 2 + random_below(7);
    if (edit.kind == EDIT_WRITE && one_in(2))
        resize(bytes, max_u64(bytes->count, end));
    for (uint64_t at = edit.at, next; at < end; at = next) {
        next = min_u64(round_up(at + 1, SECTOR_BYTES), end);
        if (!one_in(odds))
            apply(bytes, (struct edit){edit.kind, at, next - at,
                                       edit.bytes ? edit.bytes + (at - edit.at) : NULL});
    }
}

/* A later edit may be kept and an earlier one lost, which is what reordering comes to. */
static uint64_t cut_file(struct file *file)
{
    uint64_t harmed = 0;
    if (file->flushed == file->edits.count)
        return 0;
    for (; file->flushed < file->edits.count; file->flushed++) {
        struct edit edit = file->edits.items[file->flushed];
        bool is_whole = one_in(3);
        if (is_whole)
            apply(&file->durable, edit);
        else if (one_in(2))
            tear(&file->durable, edit);
        harmed += !is_whole;
    }
    file->cached.count = 0;
    apply(&file->cached, (struct edit){EDIT_WRITE, 0, file->durable.count, file->durable.items});
    return harmed;
}

uint64_t disk_cut_power(uint32_t host)
{
    struct disk *disk = &storage.disks[host];
    uint64_t harmed = 0;
    for (; disk->flushed < disk->namings.count; disk->flushed++) {
        if (one_in(2))
            flush_naming(disk, disk->namings.items[disk->flushed]);
        else
            harmed++;
    }
    for (size_t i = 0; i < disk->names.count; i++) {
        struct name *name = disk->names.items[i];
        name->cached = name->durable;
        harmed += name->durable ? cut_file(name->durable) : 0;
    }
    return harmed;
}

static struct name *find_name_on(const struct disk *disk, const char *path)
{
    for (size_t i = 0; i < disk->names.count; i++)
        if (strcmp(disk->names.items[i]->path, path) == 0)
            return disk->names.items[i];
    return NULL;
}

static struct name *find_name(const char *path)
{
    return find_name_on(this_disk(), path);
}

static struct file *find_file(const char *path)
{
    const struct name *name = find_name(path);
    return name ? name->cached : NULL;
}

static struct name *set_name_on(struct disk *disk, const char *path, struct file *file)
{
    struct name *name = find_name_on(disk, path);
    if (!name) {
        name = *array_push(&disk->names) = allocate_zeroed(sizeof *name);
        snprintf(name->path, sizeof name->path, "%s", path);
    }
    name->cached = file;
    return name;
}

static struct name *set_name(const char *path, struct file *file)
{
    return set_name_on(this_disk(), path, file);
}

static bool is_within(const char *path, const char *folder)
{
    size_t length = strlen(folder);
    return strncmp(path, folder, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

static void flush_namings(struct disk *disk, size_t until)
{
    for (; disk->flushed < until; disk->flushed++)
        flush_naming(disk, disk->namings.items[disk->flushed]);
}

void disk_copy_folder(uint32_t from, uint32_t to, const char *folder)
{
    const struct disk *source = &storage.disks[from];
    struct disk *target = &storage.disks[to];
    const struct name *top = find_name_on(source, folder);
    if (!top || !top->cached)
        return;
    flush_namings(target, target->namings.count);
    for (size_t i = 0; i < target->names.count; i++)
        if (is_within(target->names.items[i]->path, folder))
            target->names.items[i]->cached = target->names.items[i]->durable = NULL;
    for (size_t i = 0; i < source->names.count; i++) {
        const struct name *name = source->names.items[i];
        if (!name->cached || !is_within(name->path, folder))
            continue;
        const contents *bytes = &name->cached->cached;
        struct file *copy = allocate_zeroed(sizeof *copy);
        apply(&copy->cached, (struct edit){EDIT_WRITE, 0, bytes->count, bytes->items});
        apply(&copy->durable, (struct edit){EDIT_WRITE, 0, bytes->count, bytes->items});
        struct name *made = set_name_on(target, name->path, copy);
        made->durable = copy;
        made->is_folder = name->is_folder;
    }
}

static struct handle handle_at(int fd)
{
    size_t index = (size_t)(fd - FIRST_FILE);
    REQUIRE(index < storage.handles.count && storage.handles.items[index].file,
            "file descriptor %d is not open", fd);
    return storage.handles.items[index];
}

static void take_time(uint64_t fraction)
{
    REQUIRE(!latch_is_mine, "waits for the disk with the latch held");
    if (!this_process()->frozen)
        sleep_for(random_duration(storage.flush_ns_max / fraction));
}

struct path {
    char text[NAME_BYTES];
};

static struct path path_in(int folder, const char *name)
{
    struct path path;
    int length = folder == FILES_NO_FOLDER ? snprintf(path.text, sizeof path.text, "%s", name)
                                           : snprintf(path.text, sizeof path.text, "%s/%s",
                                                      handle_at(folder).name->path, name);
    REQUIRE(length < NAME_BYTES, "the path of %s is too long", name);
    return path;
}

int files_open(int folder, const char *name, enum files_mode mode)
{
    const struct path path = path_in(folder, name);
    struct file *file = find_file(path.text);
    if (!file && (mode == FILES_READ || mode == FILES_READ_SHARED || mode == FILES_FOLDER))
        return -ENOENT;
    if (!file) {
        file = allocate_zeroed(sizeof *file);
        struct name *made = set_name(path.text, file);
        *array_push(&this_disk()->namings) = (struct naming){made, file};
    } else if (mode == FILES_REPLACE) {
        change(file, (struct edit){.kind = EDIT_TRUNCATE});
    }
    *array_push(&storage.handles) = (struct handle){file, mode, find_name(path.text)};
    return FIRST_FILE + (int)storage.handles.count - 1;
}

/* A descriptor that is no file of the disk's is known by its number. */
int files_status(int folder, const char *name, struct file_status *status)
{
    if (folder >= 0 && folder < FIRST_FILE) {
        *status = (struct file_status){.identity = (uint64_t)folder};
        return 0;
    }
    const struct path path = name[0] ? path_in(folder, name) : (struct path){""};
    const struct file *file = name[0] ? find_file(path.text) : handle_at(folder).file;
    if (!file)
        return -ENOENT;
    *status = (struct file_status){.identity = (uintptr_t)file, .size = file->cached.count};
    return 0;
}

uint64_t files_changed_ns(int fd)
{
    return 1 + handle_at(fd).file->edits.count;
}

int disk_duplicate(int fd)
{
    const struct handle handle = handle_at(fd);
    *array_push(&storage.handles) = handle;
    return FIRST_FILE + (int)storage.handles.count - 1;
}

void files_close(int fd)
{
    if (fd >= 0 && handle_at(fd).file)
        storage.handles.items[fd - FIRST_FILE].file = NULL;
}

int64_t files_read(int fd, void *to, size_t size, uint64_t at)
{
    take_time(READ_FRACTION);
    const contents *bytes = &handle_at(fd).file->cached;
    size = min_u64(size, bytes->count - min_u64(at, bytes->count));
    if (size > 0)
        memcpy(to, bytes->items + at, size);
    return (int64_t)size;
}

int files_write(int fd, const void *from, size_t size, uint64_t at)
{
    struct handle handle = handle_at(fd);
    REQUIRE(handle.mode != FILES_READ && handle.mode != FILES_READ_SHARED,
            "writes to a file that it opened to read");
    REQUIRE(handle.mode != FILES_LOG || (at | size) % DISK_BLOCK == 0,
            "a direct write is not of whole blocks");
    bool is_short = this_disk()->health == DISK_IS_FULL && at + size > handle.file->cached.count;
    if (is_short)
        size = random_below(size) / DISK_BLOCK * DISK_BLOCK;
    change(handle.file,
           (struct edit){EDIT_WRITE, at, size, memcpy(allocate(size + 1), from, size)});
    if (is_short)
        return -ENOSPC;
    return handle.mode == FILES_LOG ? files_sync(fd) : 0;
}

/* It covers only what was written before it began. */
int files_sync(int fd)
{
    struct disk *disk = this_disk();
    struct handle handle = handle_at(fd);
    size_t edits = handle.file->edits.count;
    size_t namings = handle.mode == FILES_FOLDER ? disk->namings.count : 0;
    take_time(1);
    if (disk->health == DISK_FAILS_A_FLUSH) {
        disk->health = DISK_WORKS;
        return -EIO;
    }
    flush_edits(handle.file, edits);
    flush_namings(disk, namings);
    return 0;
}

int files_truncate(int fd, uint64_t size)
{
    change(handle_at(fd).file, (struct edit){.kind = EDIT_TRUNCATE, .at = size});
    return 0;
}

void files_punch(int fd, uint64_t at, uint64_t size)
{
    change(handle_at(fd).file, (struct edit){EDIT_PUNCH, at, size, NULL});
}

int files_rename(int folder, const char *from, const char *to)
{
    const struct path old = path_in(folder, from);
    const struct path new = path_in(folder, to);
    struct file *file = find_file(old.text);
    if (!file)
        return -ENOENT;
    set_name(old.text, NULL);
    struct name *name = set_name(new.text, file);
    *array_push(&this_disk()->namings) = (struct naming){name, file};
    return 0;
}

static bool holds_files(const struct name *folder)
{
    const struct disk *disk = this_disk();
    for (size_t i = 0; i < disk->names.count; i++) {
        const struct name *name = disk->names.items[i];
        if (name != folder && name->cached && is_within(name->path, folder->path))
            return true;
    }
    return false;
}

/* A folder's removal reaches the disk only after that of its files. */
int files_remove(int folder, const char *name)
{
    struct path path = path_in(folder, name);
    char *last = path.text + strlen(path.text) - 1;
    if (*last == '/')
        *last = '\0';
    struct name *found = find_name(path.text);
    if (!found || !found->cached)
        return -ENOENT;
    if (holds_files(found))
        return -ENOTEMPTY;
    if (found->is_folder)
        flush_namings(this_disk(), this_disk()->namings.count);
    found->cached = NULL;
    *array_push(&this_disk()->namings) = (struct naming){found, NULL};
    return 0;
}

int files_make_folder(const char *path)
{
    for (const char *end = path; *end;) {
        struct path part;
        end = strchrnul(end + 1, '/');
        snprintf(part.text, sizeof part.text, "%.*s", (int)(end - path), path);
        if (find_file(part.text))
            continue;
        flush_namings(this_disk(), this_disk()->namings.count);
        struct name *name = set_name(part.text, allocate_zeroed(sizeof(struct file)));
        name->durable = name->cached;
        name->is_folder = true;
    }
    return 0;
}

/* One job runs at a time. */
int files_try_lock(int fd, bool shared)
{
    (void)fd;
    (void)shared;
    return 0;
}

uint64_t files_new_identity(void)
{
    return random_below(UINT64_MAX) | 1;
}
