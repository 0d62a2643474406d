#include "base/core/version.h"
#include "base/runtime/service.h"
#include "base/system/thread.h"
#include "base/tls/library.h"
#include "base/tls/memory.h"
#include "cli/commands.h"
#include "cli/help.h"
#include "cli/terminal/arguments.h"
#include "cli/terminal/output.h"

#include <errno.h>
#include <signal.h>

static bool is_one_of(const char *word, const char *first, const char *second, const char *third) {
    return strcmp(word, first) == 0 || strcmp(word, second) == 0 || strcmp(word, third) == 0;
}

/* With `chosen` NULL, for the whole program. */
static exit_status print_help(const command *chosen) {
    buffer text = {0};
    if (chosen)
        help_write_command(&text, chosen);
    else
        help_write_program(&text);
    output_buffer(&text);
    return EXIT_DONE;
}

static exit_status run_command(const command *chosen, option_texts words) {
    memory_arena arena = {0};
    arguments parsed;
    fault why;
    exit_status status;
    if (!arguments_parse(chosen, words, &arena, &parsed, &why))
        status = command_misused("%s", why.text);
    else if (parsed.wants_help)
        status = print_help(chosen);
    else if (!tls_library_check(&why))
        status = command_failed("%s", why.text);
    else
        status = chosen->run(parsed.settings, parsed.operands);
    arena_free(&arena);
    return status;
}

static exit_status dispatch(const char *first, option_texts rest) {
    if (is_one_of(first, "--version", "-V", "version")) {
        puts("tlsfarm " TLSFARM_VERSION);
        return EXIT_DONE;
    }
    bool wants_help = is_one_of(first, "--help", "-h", "help");
    if (wants_help && rest.count == 0)
        return print_help(NULL);
    if (!wants_help && first[0] == '-')
        return command_misused("a command must come before %s; see 'tlsfarm --help'", first);

    fault why;
    const command *chosen = commands_find(wants_help ? rest.items[0] : first, &why);
    if (!chosen)
        return command_misused("%s", why.text);
    return wants_help ? print_help(chosen) : run_command(chosen, rest);
}

static exit_status print_usage(void) {
    buffer text = {0};
    help_write_program(&text);
    fputs(buffer_text(&text), stderr);
    buffer_free(&text);
    return EXIT_USAGE;
}

int main(int count, const char **words) {
    service_fill_standard_descriptors();
    tls_memory_install();
    service_forbid_core_dumps();
    thread_fit_memory_cap();
    signal(SIGPIPE, SIG_IGN);
    /* Progress must show at once through a pipe too. */
    setvbuf(stdout, NULL, _IOLBF, 0);

    if (count < 2)
        return (int)print_usage();
    exit_status status = dispatch(words[1], (option_texts){words + 2, (size_t)count - 2});
    if (status == EXIT_DONE && (fflush(stdout) != 0 || ferror(stdout)))
        status = errno == EPIPE ? EXIT_FAILED : command_failed("cannot write to standard output");
    return (int)status;
}
