/* What a running node hears from outside: that ranks have ended, and when to stop. */
#ifndef TOOLS_DSMD_WATCH_H
#define TOOLS_DSMD_WATCH_H

#include "tools/dsmd/service.h"

/* Stops the node when its launcher's pipe, standard input, closes; or after FRAME_RELEASE, when
 * every rank of the job has left. */
void watch_launcher(struct service *service);

#endif
