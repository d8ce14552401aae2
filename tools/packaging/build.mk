# Installing, the Debian packages, and the check that the library still serves older programs.

.PHONY: install deb run-deb lint-abi abi-baseline
export PREFIX DESTDIR
PACKAGING = BUILD=$(BUILD) VERSION=$(VERSION) ABI=$(ABI) PRIVATE_LIBS='$(LIBRARY_LIBS)'
ABI_FILES := dsm/txdsm.h $(SHARED_LIBRARY) tools/packaging/abi/libtxdsm

install: all
	@$(PACKAGING) tools/packaging/install

deb:
	@$(REQUIRE) deb
	@$(MAKE) $(AFRESH) run-deb

run-deb: all
	@$(PACKAGING) tools/packaging/deb

run-lint: lint-abi
lint-abi: $(SHARED_LIBRARY)
	$(call step,CHECK)tools/packaging/abi/check $(ABI_FILES)

abi-baseline: $(SHARED_LIBRARY)
	@tools/packages/require lint
	$(call step,WRITE)tools/packaging/abi/check --renew $(ABI_FILES)
