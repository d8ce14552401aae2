/* USDT probes of the provider txdsm. Each is one nop until a tracer attaches. docs/debugging.md
 * lists them. */
#ifndef DSM_BASE_PROBES_H
#define DSM_BASE_PROBES_H

/* Tracers cannot read an operand that is the address of a global. */
#define STAP_SDT_ARG_CONSTRAINT nr
#include <sys/sdt.h>

/* With one to three integers. A place in the heap goes as an offset, so that it is no root. */
#define PROBE(name, ...) PROBE_PICK(__VA_ARGS__, 3, 2, 1, )(txdsm, name, __VA_ARGS__)
#define PROBE_PICK(a, b, c, count, ...) STAP_PROBE##count

#endif
