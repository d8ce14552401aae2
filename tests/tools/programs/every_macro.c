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

struct grown {
    size_t size;
    struct grown *next;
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

static void convert(void *to, const void *from, size_t from_size)
{
    ((struct grown *)to)->size = from_size + *(const unsigned char *)from;
}

static int migrates(void)
{
    dsm_bind("/grown", dsm_new(dsm_type_define("struct grown", 3, NULL, 0, 0), 1));
    const dsm_type *type = DSM_MIGRATE(convert, struct grown, next);
    return type && ((struct grown *)dsm_lookup_as("/grown", type))->size == 3;
}

int main(void)
{
    const struct point corner = {1.5, 2.5};
    if (dsm_init() != DSM_OK || !DSM_TYPE(struct point) ||
        !DSM_TYPE(struct wide, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p))
        return 1;
    const dsm_type *mixed = DSM_TYPE_WITH(DSM_MOVABLE | DSM_MIXED, struct tagged, value);
    if (dsm_bind("/tagged", dsm_new_flex(mixed, DSM_REFERENCE, 2)) != DSM_OK ||
        !dsm_lookup_as("/tagged", mixed) || !migrates())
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
