# The simulator. It links its own build of the runtime, in which each basic block calls the
# scheduler, system calls go to tests/sim/machine, and a rank's globals can be swapped.

SIM_UNCHANGED := dsm/storage/disk/format.c net/base/descriptor.c
SIM_REPLACED := dsm/base/file_status.c dsm/launch/% dsm/process/% dsm/store/control_socket.c dsm/storage/disk/files.c dsm/storage/disk/flusher.c
SIM_SOURCES := $(filter-out $(SIM_REPLACED) $(SIM_UNCHANGED),\
	$(filter dsm/% gc/%,$(LIBRARY_SOURCES)))
SIM_RUNTIME := $(patsubst %.c,$(BUILD)/obj/simulated/%.o,$(SIM_SOURCES))
SIM_RANK_SIDE := $(filter $(addprefix $(BUILD)/obj/simulated/,dsm/rank/% gc/mutator/% gc/map/% gc/migration/% gc/inspect/%),$(SIM_RUNTIME))
SIM_MACHINE := $(call objects_of,$(wildcard tests/sim/machine/*.c))
SIM_TRIAL := $(call objects_of,$(addprefix tests/sim/,main.c trial.c scenario.c faults.c flights.c terms.c crashes.c reshards.c sharing.c tally.c) \
	$(wildcard tests/sim/program/*.c)) $(HISTORY_CHECKER) $(HISTORY_LISTS)
SIM_PROGRAMS := $(addprefix $(BUILD)/tests/,sim sim_no_validation sim_planted sim_scaling)
SIM_LOCALS := '-D_Thread_local=__attribute__((section("sim_locals")))'
# A line "WRAPPED(name);" in one of the files sends the calls of that function there.
sim_wraps_in = $(shell sed -n 's/^WRAPPED(\(.*\));$$/-Wl,--wrap=\1/p' $(1))

.PHONY: sim-charts sim-load-charts
test-programs: $(SIM_PROGRAMS)

sim-charts: $(BUILD)/tests/sim_scaling
	tests/sim/charts $< docs/images

sim-load-charts: $(BUILD)/tests/sim_scaling
	tests/sim/load-charts $< docs/images

$(BUILD)/obj/tests/sim/%.o: ALL_CPPFLAGS += $(SIM_LOCALS)

$(SIM_RUNTIME): SIM_COUNTING = -fsanitize-coverage=trace-pc
$(SIM_RANK_SIDE): SIM_FLAGS = -DSIM_RANK \
	$(if $(SANITIZE),$(if $(findstring clang,$(CC)),-mllvm -asan-globals=0,--param asan-globals=0))
$(SIM_RANK_SIDE): SIM_SECTIONS := $(foreach s,.bss .data .data.rel .data.rel.local,\
	--rename-section $(s)=sim_globals,alloc,load,contents,data)
# The simulator calls this one itself, and must not be preempted.
$(BUILD)/obj/simulated/dsm/base/memory.o: SIM_COUNTING =
# A release build has no VERIFY, so it takes no simulated time.
$(filter %/verify.o,$(SIM_RUNTIME)): SIM_COUNTING =

$(BUILD)/obj/simulated/%.o: %.c $(addprefix tests/sim/machine/,calls.map prelude.h) | $(BUILD)/packages-checked
	@mkdir -p $(@D)
	$(call step,SIM)$(CC) $(ALL_CPPFLAGS) $(SIM_LOCALS) -U_FORTIFY_SOURCE -UTXDSM_VERIFY -DTXDSM_VERIFY=sim_verifies -include tests/sim/machine/prelude.h \
		$(ALL_CFLAGS) $(SIM_COUNTING) $(SIM_FLAGS) -MMD -MP -c $< -o $@
	@objcopy --redefine-syms=tests/sim/machine/calls.map $(SIM_SECTIONS) $@

$(filter-out %_scaling,$(SIM_PROGRAMS)): SIM_WATCH := $(call sim_wraps_in,\
	$(filter-out %/planted.c,$(wildcard tests/sim/*.c tests/sim/program/*.c)))
$(BUILD)/tests/sim: $(SIM_TRIAL)
$(BUILD)/tests/sim_no_validation: $(SIM_TRIAL) $(NO_VALIDATION)
$(BUILD)/tests/sim_no_validation: SIM_PLANT := $(NO_VALIDATION_FLAGS)
$(BUILD)/tests/sim_planted: $(SIM_TRIAL) $(call objects_of,tests/sim/planted.c)
$(BUILD)/tests/sim_planted: SIM_PLANT := $(call sim_wraps_in,tests/sim/planted.c)
$(BUILD)/tests/sim_scaling: $(call objects_of,tests/sim/scaling.c tests/sim/loads.c bench/txdsm/warehouse.c)

$(SIM_PROGRAMS): $(SIM_MACHINE) $(SIM_RUNTIME) $(call objects_of,$(SIM_UNCHANGED))
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) -Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=free \
		-Wl,--wrap=node_open,--wrap=trap_open,--wrap=trap_close,--wrap=trap_try_map_other \
		-Wl,--wrap=trap_try_protect_uncounted $(SIM_WATCH) $(SIM_PLANT) $^ -ldl -o $@
