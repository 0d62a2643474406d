# The container image.

.PHONY: test-image

test-image: ## Build the Dockerfile with buildah and run the demo in its image; slow, and needs root
	@scripts/packages install test image
	@$(MAKE) build/image-base.tar
	$(PYTHON) -m pytest tests/e2e/slow_image.py

build/image-base.tar: scripts/debian-base
	@mkdir -p $(@D)
	scripts/debian-base $@
