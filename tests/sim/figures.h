/* Counts that do not depend on the machine, as Markdown tables on standard output. */
#pragma once

/* Datagrams for each write, by the size of the farm and the way of acknowledging. */
void figures_print_costs(void);

/* What gets through to every node as more senders compete, by the kind of flow control. */
void figures_print_goodput(void);
