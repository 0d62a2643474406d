#include "cli/commands.h"
#include "cli/help.h"

/* The script sets `words` or `files` for the word at the cursor, and completes from those. */
static void write_value_case(buffer *out, const command *owner, const flag *row) {
    buffer_printf(out, "    %s:--%s", owner->name, row->name);
    if (row->letter)
        buffer_printf(out, " | %s:-%c", owner->name, row->letter);
    buffer_append(out, SPAN(")"));
    if (row->type == FLAG_FILE)
        buffer_append(out, SPAN(" files=1"));
    for (size_t i = 0; row->choices && row->choices[i]; i++)
        buffer_printf(out, "%s%s%s", i == 0 ? " words='" : " ", row->choices[i],
                      row->choices[i + 1] ? "" : "'");
    buffer_append(out, SPAN(" ;;\n"));
}

static void write_command_cases(buffer *out, const command *described) {
    for (size_t i = 0; i < described->flag_count; i++)
        if (described->flags[i].type != FLAG_SWITCH)
            write_value_case(out, described, &described->flags[i]);

    buffer_printf(out, "    %s:*)%s words='", described->name,
                  described->operand_is_file ? " files=1" : "");
    for (size_t i = 0; described->operand_word && described->operand_word(i); i++)
        buffer_printf(out, "%s ", described->operand_word(i)->name);
    for (size_t i = 0; i < described->flag_count; i++)
        buffer_printf(out, "--%s ", described->flags[i].name);
    buffer_append(out, SPAN("--help' ;;\n"));
}

void completion_write(buffer *out) {
    buffer_append(out, SPAN("# shellcheck shell=bash\n"
                            "# Written by 'tlsfarm generate completion'.\n"
                            "_tlsfarm() {\n"
                            "    local word=${COMP_WORDS[COMP_CWORD]} words='' files=''\n"
                            "    local before=${COMP_WORDS[COMP_CWORD - 1]} command=help\n"
                            "    ((COMP_CWORD > 1)) && command=${COMP_WORDS[1]}\n"
                            "    case $command:$before in\n"
                            "    help:*) words='"));
    for (size_t i = 0; commands_at(i); i++)
        buffer_printf(out, "%s ", commands_at(i)->name);
    buffer_append(out, SPAN("--help --version' ;;\n"));
    for (size_t i = 0; commands_at(i); i++)
        write_command_cases(out, commands_at(i));
    buffer_append(out, SPAN("    esac\n"
                            "    mapfile -t COMPREPLY < <(compgen ${files:+-f} -W \"$words\" -- "
                            "\"$word\")\n"
                            "}\n"
                            "complete -o filenames -F _tlsfarm tlsfarm\n"));
}
