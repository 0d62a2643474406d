# The public test suite for HTTP caches. It is installed under build/, never copied in.

CONFORMANCE_SUITE := build/conformance/node_modules/http-cache-tests

.PHONY: conformance
conformance: $(OUT)/tlsfarm ## Run http-cache-tests through a proxy over TLS, with guess_lifetime on
	@scripts/packages install test conformance
	@$(MAKE) $(CONFORMANCE_SUITE)/package.json
	TLSFARM=$(abspath $<) PYTHONPATH=tests/e2e $(PYTHON) tests/conformance/run.py $(CONFORMANCE_SUITE)

# Some builds of nodejs include npm, and conflict with Debian's package of it.
$(CONFORMANCE_SUITE)/package.json:
	@command -v npm >/dev/null || scripts/packages install npm
	npm install --prefix build/conformance --ignore-scripts --no-audit --no-fund \
	    http-cache-tests@0.4.5
