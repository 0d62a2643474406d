# What it costs to have many sites.

.PHONY: bench-sites

bench-sites: bench-programs ## Measure the load of 10,000 sites, and a handshake among them
	@TLSFARM=$(abspath $(OUT)/tlsfarm) TLS_LOAD=$(abspath $(OUT)/tls-load) \
	    $(PYTHON) tests/bench/sites.py $(BENCH)
