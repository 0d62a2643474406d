# The benchmark of prefetch.

.PHONY: bench-prefetch

$(OUT)/prefetch-scan: $(call objects_of,tests/bench/prefetch_scan.c) $(ARCHIVE)
	@$(LINK)

bench-prefetch: $(OUT)/tlsfarm $(OUT)/prefetch-scan ## Measure the HTML search, and page loads in Chromium
	@scripts/packages install test
	@TLSFARM=$(abspath $(OUT)/tlsfarm) PYTHONPATH=tests/e2e \
	    $(PYTHON) tests/bench/prefetch.py $(OUT)/prefetch-scan
