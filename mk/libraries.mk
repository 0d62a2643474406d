# Checks, before anything is compiled, that the libraries are new enough.

.PHONY: library-check
library-check: prerequisites
	@scripts/check-libraries $(CC) $(SOURCE_FLAGS) $(CPPFLAGS)

$(call objects_of,$(SOURCES)): | library-check
