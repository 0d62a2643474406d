# The fuzz targets, which docs/internals/testing.md describes.
# tests/fuzz/fuzz.h says how to add one.

.PHONY: fuzz fuzz-programs fuzz-replay

TARGETS ?= $(filter-out $(if $(filter yes,$(HTTP3)),,quic), \
                        $(sort $(basename $(notdir $(wildcard tests/fuzz/targets/*.c)))))
FUZZ_SECONDS ?= 300
FUZZ_JOBS ?= $(shell nproc)
FUZZ_CC ?= clang

# The calls that tests/fuzz/fence.c, or a target's own files, stand in for.
wrapped_by = $(shell awk -F ', ' '/^WRAP/ { print $$2 }' tests/fuzz/fence.c \
                         tests/fuzz/targets/$(1).c $(FUZZ_NEEDS_$(1)))

FUZZ_SHARED := $(call objects_of,tests/fuzz/fuzz.c tests/fuzz/fence.c)
ifeq ($(VARIANT),fuzz)
FUZZ_MAIN := -fsanitize=fuzzer
else
FUZZ_SHARED += $(call objects_of,tests/fuzz/replay.c)
endif

# What some targets need besides their own file.
FUZZ_NEEDS_acme := tests/fuzz/issuer.c
FUZZ_NEEDS_farm := tests/fuzz/heap_snapshot.c tests/sim/world.c tests/sim/network.c
FUZZ_NEEDS_origins := tests/fuzz/far_end.c tests/fuzz/http2_frames.c tests/fuzz/proxy_rig.c \
                      tests/fuzz/pulled_request.c tests/fuzz/requests.c
FUZZ_NEEDS_proxy := tests/fuzz/far_end.c tests/fuzz/http2_frames.c tests/fuzz/proxy_rig.c
FUZZ_NEEDS_quic := tests/fuzz/proxy_rig.c tests/fuzz/quic_client.c
FUZZ_NEEDS_redis := tests/fuzz/far_end.c
FUZZ_NEEDS_rewrites := tests/fuzz/requests.c
FUZZ_NEEDS_store := tests/fuzz/large_blocks.c tests/unit/proxy/store/client.c \
                    tests/unit/proxy/store/sim_disk.c
FUZZ_NEEDS_variables := tests/fuzz/requests.c

# No input steers these, so the fuzzer need not pay to watch them.
FUZZ_UNWATCHED := tests/fuzz/heap_snapshot.c tests/fuzz/large_blocks.c tests/sim/world.c \
                  tests/sim/network.c tests/unit/proxy/store/client.c tests/unit/proxy/store/sim_disk.c
# These mostly count through slices and sets. The fuzzer sees their branches, but not their numbers.
FUZZ_UNCOMPARED := dcache/records/hash_index.c dcache/records/shard.c dcache/records/table.c \
                   proxy/store/tag_table.c
ifeq ($(VARIANT),fuzz)
$(call objects_of,$(FUZZ_UNCOMPARED)): CODE_FLAGS += -fno-sanitize-coverage=trace-cmp
$(call objects_of,$(FUZZ_UNWATCHED)): CODE_FLAGS := $(filter-out -fsanitize=fuzzer%,$(CODE_FLAGS))
endif

define fuzz_program
$(OUT)/fuzz-$(1): $(call objects_of,tests/fuzz/targets/$(1).c $(FUZZ_NEEDS_$(1))) $(FUZZ_SHARED) \
                  $(ARCHIVE)
	@$$(LINK) $(FUZZ_MAIN) $$(addprefix -Xlinker --wrap=,$$(call wrapped_by,$(1)))
endef
$(foreach target,$(TARGETS),$(eval $(call fuzz_program,$(target))))

fuzz-programs: $(addprefix $(OUT)/fuzz-,$(TARGETS))

fuzz: ## Fuzz every parser; FUZZ_SECONDS=300 for each, TARGETS='http1 pem' picks some
	@scripts/packages install build http3 fuzz
	@$(MAKE) VARIANT=fuzz CC="$(FUZZ_CC)" fuzz-programs
	@tests/fuzz/run $(FUZZ_SECONDS) $(FUZZ_JOBS) $(TARGETS)

fuzz-replay: fuzz-programs ## Run the fuzz targets on their seeds and on each input that once failed
	@$(foreach target,$(TARGETS),$(OUT)/fuzz-$(target) \
	    $(wildcard tests/fuzz/seeds/$(target)/* tests/fuzz/faults/$(target)/*) &&) true
