#include "cli/reference.h"

#include "admin/options.h"
#include "balancer/options.h"
#include "base/config/option_manual.h"
#include "base/runtime/node_options.h"
#include "dcache/tier/options.h"
#include "proxy/options.h"
#include "repository/repository.h"

static const char introduction[] =
    "# Configuration\n"
    "\n"
    "<!-- `make docs` writes this page from the option tables in the source. Edit those. -->\n"
    "\n"
    "This page lists every config key. A config file is YAML, so JSON works too. An unknown key\n"
    "is an error. `tlsfarm check -c FILE` prints each error with its line and column, and\n"
    "[deploy/examples](../deploy/examples) has files to start from.\n"
    "\n"
    "Each role reads the top-level keys, `admin`, and its own section. Proxies and repositories\n"
    "also read `farm`. So one file can serve a whole farm.\n"
    "\n"
    "A section that is used in several places is described once, and the others link to it.\n"
    "In particular, the keys that a route shares with its site are listed under the site.\n"
    "\n"
    "| Value | Written as |\n"
    "|---|---|\n"
    "| Size | `4096`, `16KiB`, `256MiB`, `1.5G`. Every unit is a power of 1024. |\n"
    "| Duration | `500ms`, `30s`, `2h`, `1h30m`, `7d`. Only 0 needs no unit. |\n"
    "| Address | `HOST:PORT` or `\"[V6]:PORT\"`. A listener on `[::]` serves IPv6 alone. |\n"
    "| Path | A relative one starts at the folder of the file that it is written in. |\n"
    "| List | `[a, b]`, or a single value for a list of one |\n"
    "| From the environment | `${NAME}` or `${NAME:-default}`, anywhere in a value. Quote it "
    "inside `[]` or `{}`. `$${` stands for `${`. |\n";

static const manual_section sections[] = {
    {NULL, &node_option_table},
    {"admin", &admin_option_table},
    {"farm", &farm_option_table},
    {"proxy", &proxy_option_table},
    {"repository", &repository_option_table},
    {"balancer", &balancer_option_table},
};

void reference_write(buffer *out) {
    buffer_append(out, span_of(introduction));
    option_manual_write(out, sections, COUNT_OF(sections));
}
