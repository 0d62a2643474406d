#include "cli/commands.h"

#include "base/core/spelling.h"
#include "cli/commands/declarations.h"

/* The hidden ones come last. */
static const command *const all[] = {
    &proxy_command,    &repository_command,    &balancer_command, &check_command,  &explain_command,
    &keygen_command,   &status_command,        &purge_command,    &revoke_command, &drain_command,
    &reload_command,   &upgrade_command,       &demo_command,     &probe_command,  &drill_command,
    &generate_command, &sample_origin_command,
};

const command *commands_at(size_t index) {
    return index < COUNT_OF(all) && !all[index]->hidden ? all[index] : NULL;
}

const command *commands_find(const char *name, fault *why) {
    spelling guess = spelling_start(span_of(name));
    for (size_t i = 0; i < COUNT_OF(all); i++) {
        if (strcmp(all[i]->name, name) == 0)
            return all[i];
        if (!all[i]->hidden)
            spelling_offer(&guess, all[i]->name);
    }
    if (guess.best)
        fault_set(why, "unknown command '%s'; did you mean '%s'?", name, guess.best);
    else
        fault_set(why, "unknown command '%s'; see 'tlsfarm --help'", name);
    return NULL;
}
