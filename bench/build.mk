# The benchmark programs, in $(BUILD)/bench/. `make bench BENCH='-r 1 jacobi'` passes options to
# bench/run. txdsm and its peers have the same kernels, from workloads/. txdsm's are compiled behind
# txdsm.h, as a user's would be; a program named NAME_ivopts has the peers' instead.

BENCH ?=
BENCH_TXDSM := $(addprefix $(BUILD)/bench/,transfers walk stream trees mix map \
	collect slowdown footprint recover insets bookkeeping compact sharers cycle round_trips \
	reduce calibrate work_transfers work_lock work_allocate work_own_lock work_objects orders \
	collectives lock_after_writing)
# Each program of spmd/ is built as NAME for txdsm, fork_NAME and pthreads_NAME.
BENCH_SPMD_NAMES := jacobi matmul nbody radix fft lu particles grid
BENCH_SPMD := $(addprefix $(BUILD)/bench/,$(BENCH_SPMD_NAMES))
BENCH_SPMD_FORK := $(addprefix $(BUILD)/bench/fork_,$(BENCH_SPMD_NAMES))
BENCH_SPMD_PTHREADS := $(addprefix $(BUILD)/bench/pthreads_,$(BENCH_SPMD_NAMES))
BENCH_MPI := $(addprefix $(BUILD)/bench/mpi_,transfers reduce round_trips $(BENCH_SPMD_NAMES))
BENCH_FORKED := $(addprefix $(BUILD)/bench/,redis_transfers lmdb_transfers lmdb_map malloc_walk tcp_stream \
	boehm_trees marksweep_collect)
BENCH_IVOPTS := $(addprefix $(BUILD)/bench/,$(addsuffix _ivopts,jacobi matmul nbody walk))
BENCH_AS_USER := $(BUILD)/obj/bench/as_user.a
BENCH_SHARED := $(BUILD)/obj/bench/shared.a
bench_objects = $(patsubst %,$(BUILD)/obj/bench/%.o,$(1))
bench_headers_of = $(patsubst -I%,-isystem %,$(shell pkg-config --cflags-only-I $(1)))

.PHONY: run-bench bench-programs bench-peers
bench-programs: $(BENCH_TXDSM) $(BENCH_SPMD) $(BENCH_SPMD_FORK) $(BENCH_SPMD_PTHREADS)
test-programs: bench-programs
bench-peers: $(BENCH_IVOPTS) $(BENCH_MPI) $(BENCH_FORKED)
run-bench: all bench-programs bench-peers $(BUILD)/tests/sim_scaling
	BUILD=$(BUILD) bench/run $(BENCH)

# A slow kernel would hide the cost of communication. Alignment keeps the speed of a loop from
# depending on the program it is linked into.
$(BUILD)/obj/bench/workloads/%.o $(BUILD)/obj/bench/as_user/%.o: ALL_CFLAGS += -O3 -fno-math-errno -falign-functions=64
$(BUILD)/obj/bench/txdsm/%.o: ALL_CPPFLAGS += $(USER_CPPFLAGS)
$(BUILD)/obj/bench/peers/mpi_%.o $(BUILD)/obj/bench/peers/team_mpi.o: ALL_CPPFLAGS += $(call bench_headers_of,ompi-c)
$(BUILD)/obj/bench/peers/redis_%.o: ALL_CPPFLAGS += $(call bench_headers_of,hiredis)

$(BENCH_SHARED): $(call objects_of,$(call sources_in,bench/common bench/workloads))
	$(call step,AR)rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/obj/bench/as_user/%.o: bench/workloads/%.c | $(BUILD)/packages-checked
	@mkdir -p $(@D)
	$(call step,CC)$(CC) $(ALL_CPPFLAGS) -include dsm/txdsm.h $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(BENCH_AS_USER): $(patsubst bench/workloads/%.c,$(BUILD)/obj/bench/as_user/%.o,$(call sources_in,bench/workloads)) \
		$(call objects_of,$(call sources_in,bench/common))
	$(call step,AR)rm -f $@ && $(AR) rcs $@ $^

define bench_link
@mkdir -p $(@D)
$(call step,LINK)$(CC) $(ALL_LDFLAGS) $(filter %.o,$^) $(filter %.a,$^) $(1) -lm -o $@
endef

$(addprefix $(BUILD)/bench/,transfers slowdown work_transfers): $(BUILD)/obj/bench/txdsm/accounts.o
$(BUILD)/bench/orders: $(BUILD)/obj/bench/txdsm/warehouse.o
$(BUILD)/bench/mix: $(BUILD)/obj/bench/txdsm/sets.o
$(BENCH_TXDSM): $(BUILD)/bench/%: $(BUILD)/obj/bench/txdsm/%.o $(BUILD)/obj/bench/txdsm/job.o \
		$(BENCH_AS_USER) $(SHARED_LIBRARY)
	$(call bench_link,$(USER_LIBS))

$(BENCH_SPMD): $(BUILD)/bench/%: $(BUILD)/obj/bench/spmd/%.o $(call bench_objects,txdsm/spmd txdsm/job) \
		$(BENCH_AS_USER) $(SHARED_LIBRARY)
	$(call bench_link,$(USER_LIBS))

$(BENCH_SPMD_FORK): $(BUILD)/bench/fork_%: $(BUILD)/obj/bench/spmd/%.o \
		$(call bench_objects,peers/spmd_local peers/team_local peers/ranks_fork) $(BENCH_SHARED)
	$(call bench_link,)

$(BENCH_SPMD_PTHREADS): $(BUILD)/bench/pthreads_%: $(BUILD)/obj/bench/spmd/%.o \
		$(call bench_objects,peers/spmd_local peers/team_local peers/ranks_pthreads) $(BENCH_SHARED)
	$(call bench_link,)

$(BUILD)/bench/walk_ivopts: $(call bench_objects,txdsm/walk txdsm/job) $(BENCH_SHARED) $(SHARED_LIBRARY)
	$(call bench_link,$(USER_LIBS))

$(filter-out %/walk_ivopts,$(BENCH_IVOPTS)): $(BUILD)/bench/%_ivopts: $(BUILD)/obj/bench/spmd/%.o \
		$(call bench_objects,txdsm/spmd txdsm/job) $(BENCH_SHARED) $(SHARED_LIBRARY)
	$(call bench_link,$(USER_LIBS))

$(BENCH_MPI): $(BUILD)/bench/%: $(BUILD)/obj/bench/peers/%.o $(BUILD)/obj/bench/peers/team_mpi.o \
		$(BENCH_SHARED)
	$(call bench_link,$(shell pkg-config --libs ompi-c))

$(BUILD)/bench/redis_transfers: PEER_LIBS := -lhiredis
$(BUILD)/bench/lmdb_transfers $(BUILD)/bench/lmdb_map: PEER_LIBS := -llmdb
$(BUILD)/bench/boehm_trees: PEER_LIBS := -lgc
$(BUILD)/bench/tcp_stream $(BUILD)/bench/marksweep_collect: $(BUILD)/obj/bench/peers/star.o
$(BENCH_FORKED): $(BUILD)/bench/%: $(BUILD)/obj/bench/peers/%.o \
		$(call bench_objects,peers/team_local peers/ranks_fork) $(BENCH_SHARED)
	$(call bench_link,$(PEER_LIBS))
