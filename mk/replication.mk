# The farm simulator, which docs/internals/testing.md describes, and the benchmark of replication.

.PHONY: sim sim-quick sim-figures bench-replication

SIM_WORLD := $(call objects_of,tests/sim/world.c tests/sim/network.c)

$(OUT)/simulator: $(call objects_of,$(sort $(wildcard tests/sim/*.c))) $(ARCHIVE)
	@$(LINK)

# Unit tests stage single events in the simulator's world.
$(OUT)/unit-tests: $(SIM_WORLD)

simulations: sim-quick

# Seeds that reach rare cases: two revocations of all as a path slows down, and a host that wakes
# with writes of unknown age.
RARE_SEEDS := 7209 7793 9743

sim-quick: $(OUT)/simulator
	$< seeds 0 100
	$(foreach seed,$(RARE_SEEDS),$< seeds $(seed) 1 &&) true
	$< sabotage

SEEDS ?= 10000
FIRST_SEED ?= 0
sim: $(OUT)/simulator ## Simulate farms under faults; SEEDS=10000 from FIRST_SEED=0
	$< sabotage
	$< seeds $(FIRST_SEED) $(SEEDS)

sim-figures: $(OUT)/simulator ## Count datagrams for each write, and goodput, in the simulator
	@$< figures

$(OUT)/replication-bench: $(OUT)/obj/tests/bench/replication.o $(ARCHIVE)
	@$(LINK)

# Multicast is sent only inside a network namespace of its own.
RECORDS ?= 1000000
bench-replication: $(OUT)/replication-bench ## Measure acknowledged writes and sync; RECORDS=1000000
	@$< unicast $(RECORDS)
	@if unshare -Urn true; then unshare -Urn sh -c \
	    'PATH=$$PATH:/usr/sbin:/sbin; ip link set lo up multicast on && $< multicast $(RECORDS)'; fi
