/* The commands. Each is the `run` of a struct command. */
#ifndef TOOLS_DSMCTL_COMMANDS_COMMANDS_H
#define TOOLS_DSMCTL_COMMANDS_COMMANDS_H

#include "tools/dsmctl/job/find.h"
#include "tools/dsmctl/request.h"

int command_backlinks(const struct request *request, const struct job *job);
int command_ls(const struct request *request, const struct job *job);
int command_stat(const struct request *request, const struct job *job);
int command_check(const struct request *request, const struct job *job);
int command_why(const struct request *request, const struct job *job);
int command_show(const struct request *request, const struct job *job);
int command_graph(const struct request *request, const struct job *job);
int command_top(const struct request *request, const struct job *job);
int command_gc(const struct request *request, const struct job *job);
int command_conflicts(const struct request *request, const struct job *job);
int command_compact(const struct request *request, const struct job *job);
int command_backup(const struct request *request, const struct job *job);
int command_stop(const struct request *request, const struct job *job);

#endif
