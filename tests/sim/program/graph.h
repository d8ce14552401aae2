/* Random walks and rewiring in a graph of cells, with addresses kept between transactions. Each
 * cell that a rank comes to must be allocated, and be the one that it should be. */
#ifndef TESTS_SIM_PROGRAM_GRAPH_H
#define TESTS_SIM_PROGRAM_GRAPH_H

/* In each life, and in the first. */
void graph_join(void);
void graph_set_up(void);
void graph_operate(void);
/* The same from the rank's own cells, with no waits. */
void graph_operate_at_home(void);
/* A cell that only the rank holds becomes one that only its latest commit refers to. */
void graph_hand_over(void);
/* Makes a cycle, packs it into a train, and lets it go. */
void graph_pack_ring(void);

#endif
