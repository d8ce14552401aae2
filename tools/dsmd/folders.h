/* What a node does about a stored heap's folders before it opens its own. */
#ifndef TOOLS_DSMD_FOLDERS_H
#define TOOLS_DSMD_FOLDERS_H

#include "tools/dsmd/service.h"

/* Tells the launcher how they fit the job, and reshards the heap if that says so. It first takes
 * the job's name, so that clients wait meanwhile. Fails through fail(). */
int folders_prepare(struct service *service, struct daemon_config *config);

#endif
