# The serializability checker, a job that records a history, and that job with a planted bug.

HISTORY_CHECKER := $(call objects_of,$(addprefix tests/history/,history.c checker.c cycles.c registers.c))
HISTORY_LISTS := $(call objects_of,tests/history/lists.c)
HISTORY_JOB := $(call objects_of,tests/history/job.c) $(HISTORY_LISTS)
NO_VALIDATION := $(call objects_of,tests/history/no_validation.c)
NO_VALIDATION_FLAGS := -Wl,--wrap=conflict_with_latch,--wrap=conflict_without_latch

quick-test-programs: $(addprefix $(BUILD)/tests/history_,check job job_no_validation)

$(BUILD)/tests/history_check: $(call objects_of,tests/history/check.c) $(HISTORY_CHECKER) $(INTERNALS)
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) $^ -o $@

$(BUILD)/tests/history_job: $(HISTORY_JOB) $(SYMBOL_MAP) | $(SHARED_LIBRARY) $(TOOLS)
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) $(filter %.o,$^) $(USER_LIBS) -o $@

$(BUILD)/tests/history_job_no_validation: $(HISTORY_JOB) $(NO_VALIDATION) $(LIBRARY_OBJECTS) | $(TOOLS)
	@mkdir -p $(@D)
	$(call step,LINK)$(CC) $(ALL_LDFLAGS) $(NO_VALIDATION_FLAGS) $^ $(LIBRARY_LIBS) -o $@
