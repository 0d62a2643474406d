# The slow checks of TLS.

.PHONY: bench-sites test-tls-scan

bench-sites: bench-programs ## Measure the load of 10,000 sites, and a handshake among them
	@TLSFARM=$(abspath $(OUT)/tlsfarm) TLS_LOAD=$(abspath $(OUT)/tls-load) \
	    $(PYTHON) tests/bench/sites.py $(BENCH)

test-tls-scan: ## Run testssl.sh's checks of protocols, ciphers and known attacks on the defaults
	@TESTSSL_CHECKS='--protocols --std --fs --server-preference --vulnerable' \
	    $(MAKE) e2e E2E='tests/e2e/test_tls_sites.py -k testssl'
