# Installing, packaging, and the documents that the program writes from its own tables.

PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/.*TLSFARM_VERSION "\(.*\)"/\1/p' base/core/version.h)

.PHONY: install uninstall deb docs test-install

install: $(OUT)/tlsfarm ## Install under PREFIX (/usr/local), staged in DESTDIR if that is set
	install -D $< "$(DESTDIR)$(PREFIX)/bin/tlsfarm"
	@deploy/install-support $< "$(DESTDIR)" "$(PREFIX)"

uninstall: ## Remove what `make install` put there; configs and data stay
	cd "$(DESTDIR)$(PREFIX)" && rm -rf bin/tlsfarm share/doc/tlsfarm share/man/man1/tlsfarm.1 \
	    share/man/man1/tlsfarm-*.1 share/bash-completion/completions/tlsfarm \
	    lib/systemd/system/tlsfarm@.service lib/sysusers.d/tlsfarm.conf

deb: ## Install what is missing, and build a Debian package in build/
	@scripts/packages install build http3 deb
	@rm -rf build/deb && $(MAKE) install DESTDIR=build/deb/debian/tlsfarm PREFIX=/usr
	@deploy/debian/pack build/deb $(VERSION) build

docs: $(OUT)/tlsfarm ## Write docs/configuration.md from the option tables
	$< generate configuration >build/configuration.md
	@mv build/configuration.md docs/

test-install: ## Rebuild from a clone, then try the packages and deploy/; slow, and needs root
	@scripts/packages install build http3 test deb deploy
	@$(MAKE) deb
	$(PYTHON) -m pytest tests/e2e/slow_install.py
