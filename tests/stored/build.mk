# The programs of tests/tools/stored.sh. One is the worker with a planted bug.

STORED_WORKER := $(call objects_of,$(addprefix tests/stored/,worker.c world.c ledger.c))
STORED_PROGRAMS := $(addprefix $(BUILD)/tests/stored_,crash worker steps sample spread)

.PHONY: stored-programs
quick-test-programs: stored-programs
stored-programs: $(STORED_PROGRAMS) $(BUILD)/tests/stored_worker_no_wait $(BUILD)/tests/bad_disk.so

$(BUILD)/obj/tests/stored/%.o: ALL_CPPFLAGS += $(USER_CPPFLAGS)

$(BUILD)/tests/stored_worker: $(STORED_WORKER)
$(BUILD)/tests/stored_crash: $(BUILD)/obj/tests/stored/ledger.o
$(BUILD)/tests/stored_sample: $(BUILD)/obj/tests/stored/layout.o

$(STORED_PROGRAMS): $(BUILD)/tests/stored_%: $(BUILD)/obj/tests/stored/%.o $(JOB_SUPPORT) $(SYMBOL_MAP) | $(SHARED_LIBRARY) $(TOOLS)
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) $(filter %.o,$^) $(USER_LIBS) -lcmocka -o $@

$(BUILD)/tests/stored_worker_no_wait: $(STORED_WORKER) $(BUILD)/obj/tests/stored/no_wait.o $(JOB_SUPPORT) $(LIBRARY_OBJECTS) | $(TOOLS)
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) -Wl,--wrap=durable_wait $^ $(LIBRARY_LIBS) -lcmocka -o $@

$(BUILD)/tests/bad_disk.so: tests/stored/bad_disk.c tests/support/filters.c
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_CPPFLAGS) -shared -fPIC $^ -ldl -o $@
