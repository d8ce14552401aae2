/* The fields that refer to old objects. Each is among its object's backlinks, so the work follows
 * the forwarding table and not the heap. */
#ifndef GC_MIGRATION_REDIRECT_H
#define GC_MIGRATION_REDIRECT_H

/* Changes nothing. Fails with DSM_EBADREF if a field has no place to go to in the new object. */
int redirect_check(void);
/* Makes each refer to the new object. It may be repeated. */
int redirect_all(void);

#endif
