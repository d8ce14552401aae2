/* Who stands in a migration's way. */
#ifndef GC_MIGRATION_USERS_H
#define GC_MIGRATION_USERS_H

/* Asks every rank for its roots. Fails with DSM_ESTATE, naming one, if it runs another program that
 * uses the old layout, or has pinned an old object. */
int users_refuse(void);

#endif
