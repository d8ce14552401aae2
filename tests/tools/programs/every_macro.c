/* Uses every macro of the header, in the common subset of C11 and C++17. */
#include <txdsm.h>

#include <stdio.h>

struct point {
    double x, y;
};

struct node {
    struct node *next;
    struct node *children[3];
    const char *label;
    struct point at;
    volatile int visits;
    unsigned char small;
};

struct tagged {
    uintptr_t value;
};

struct wide {
    void *a, *b, *c, *d, *e, *f, *g, *h, *i, *j, *k, *l, *m, *n, *o, *p;
};

static struct node *new_node(void)
{
    return (struct node *)dsm_new(DSM_TYPE(struct node, next, children, label), 1);
}

static int visits_of_next(const struct node *node)
{
    DSM_TX(DSM_READONLY | DSM_LATEST) {
        return DSM_GET(DSM_GET(node->next)->visits);
    }
    return -1;
}

int main(void)
{
    const struct point corner = {1.5, 2.5};
    if (dsm_init() != DSM_OK || !DSM_TYPE(struct point) ||
        !DSM_TYPE(struct wide, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p))
        return 1;
    const dsm_type *mixed = DSM_TYPE_WITH(DSM_MOVABLE | DSM_MIXED, struct tagged, value);
    if (dsm_bind("/tagged", dsm_new_flex(mixed, DSM_REFERENCE, 2)) != DSM_OK ||
        !dsm_lookup_as("/tagged", mixed))
        return 1;
    struct node *node = new_node();
    DSM_TX(DSM_DECLARED | DSM_NOSYNC) {
        DSM_SET(node->next, new_node());
        DSM_SET(node->children[2], node);
        DSM_SET(node->label, NULL);
        DSM_SET(node->at, corner);
        DSM_TX(DSM_DECLARED) {
            DSM_SET(node->small, 7);
            DSM_SET(DSM_GET(node->next)->visits, DSM_GET(node->small) + 1);
        }
    }
    DSM_TX(DSM_IRREVOCABLE) {
        DSM_SET(node->small, 9);
        break;
    }
    printf("%d %d %.1f\n", visits_of_next(node), DSM_GET(node->small), DSM_GET(node->at).y);
    DSM_KEEP_ALIVE(node);
    return dsm_finalize();
}
