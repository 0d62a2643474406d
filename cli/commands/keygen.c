#include "cli/commands/declarations.h"
#include "communicator/farm_key.h"

#include <stdio.h>

static exit_status run(const void *settings, option_texts operands) {
    (void)settings;
    fault why;
    if (!farm_key_create_file(operands.items[0], &why))
        return command_failed("%s", why.text);
    printf("Wrote %s. Copy it to every proxy and repository, and keep it secret.\n",
           operands.items[0]);
    return EXIT_DONE;
}

const command keygen_command = {
    "keygen",
    "write a new farm key",
    "Writes a random key to FILE, with mode 0600. It never overwrites a file. The key seals all "
    "that the farm's nodes send and store; name it in farm.key_file.",
    .usage = {"FILE"},
    .examples = {{"/etc/tlsfarm/farm.key", "Make the key of a new farm."}},
    .operand_name = "FILE",
    .least_operands = 1,
    .most_operands = 1,
    .operand_is_file = true,
    .run = run,
};
