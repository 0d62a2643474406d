# The farm simulator. docs/protocol.md says what it checks.

.PHONY: sim sim-quick sim-figures

SIM_WORLD := $(call objects_of,tests/sim/world.c tests/sim/network.c)

$(OUT)/simulator: $(call objects_of,$(sort $(wildcard tests/sim/*.c))) $(ARCHIVE)
	@$(LINK)

# Unit tests stage single events in the simulator's world.
$(OUT)/unit-tests: $(SIM_WORLD)

checks: sim-quick

sim-quick: $(OUT)/simulator
	$< seeds 0 100
	$< sabotage

SEEDS ?= 10000
FIRST_SEED ?= 0
sim: $(OUT)/simulator ## Simulate farms under faults; SEEDS=10000 from FIRST_SEED=0
	$< sabotage
	$< seeds $(FIRST_SEED) $(SEEDS)

sim-figures: $(OUT)/simulator ## Count datagrams for each write, and goodput, in the simulator
	@$< figures
