# Whether ipsec-mb is used is decided in build.mk. This file notices a change.

# The file is rewritten only when the choice changes, so that the archive is then made again.
IPSEC_MB_CHOICE := $(OUT)/ipsec-mb-choice
$(shell mkdir -p $(OUT) && \
    { grep -qsx $(IPSEC_MB) $(IPSEC_MB_CHOICE) || echo $(IPSEC_MB) >$(IPSEC_MB_CHOICE); })
$(call objects_of,base/provider/ipsec_mb.c base/provider/without_ipsec_mb.c): $(IPSEC_MB_CHOICE)
