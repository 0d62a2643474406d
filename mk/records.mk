# What the record table costs, and how Redis compares with repositories.

.PHONY: bench-records bench-redis

$(OUT)/records-bench: $(call objects_of,tests/bench/records.c) $(ARCHIVE)
	@$(LINK)

$(OUT)/tier-load: $(call objects_of,tests/bench/tier_load.c) $(ARCHIVE)
	@$(LINK)

bench-records: $(OUT)/records-bench ## Measure the record table's memory and speed
	@$<

bench-redis: $(OUT)/tlsfarm $(OUT)/tier-load ## Measure Redis beside repositories as the second tier
	@TLSFARM=$(abspath $(OUT)/tlsfarm) TIER_LOAD=$(abspath $(OUT)/tier-load) \
	    $(PYTHON) tests/bench/second_tiers.py $(BENCH)
