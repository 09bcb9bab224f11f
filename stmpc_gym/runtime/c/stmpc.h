/* A scheduler and controller for loops that share a network, written by stmpc-gym. Format version 1.
 *
 * In every slot:
 *
 *     while ((loop = stmpc_due(&s)) >= 0) {
 *         wait = stmpc_decide(&s, sample_of(loop), input);
 *         send(loop, input, wait);
 *     }
 *     stmpc_tick(&s);
 *
 * Samples and inputs are the plant's own, in absolute units. The code is C99. It uses no heap and no global
 * that changes, so any number of states can run side by side.
 */
#ifndef STMPC_H
#define STMPC_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

typedef struct {
    uint16_t countdown; /* slots to its next transmission */
    uint16_t phase;     /* that slot, modulo the loop's cycle */
    uint16_t age;       /* slots since its last received sample, as far as the tables tell them apart */
    uint16_t planned;   /* its action in a start that is still open */
    uint8_t decided;    /* whether it has decided before */
} stmpc_progress;

typedef struct {
    stmpc_real predicted[STMPC_ALL_STATES]; /* from the equilibrium; with a delay, then the inputs on their way */
    stmpc_real held[STMPC_ALL_INPUTS];
    stmpc_real held_before[STMPC_ALL_INPUTS]; /* before this slot's commands */
#if STMPC_SETPOINTS
    stmpc_real setpoints[STMPC_ALL_STATES]; /* from the equilibrium; a loop's lie where its states would */
    stmpc_real requested[STMPC_ALL_STATES]; /* those that the next decision or tick takes */
#endif
    stmpc_progress loops[STMPC_LOOPS];
    uint16_t calendar[STMPC_CELLS]; /* reservations per slot */
} stmpc_state;

/* Go to slot 0. */
void stmpc_init(stmpc_state *s);

/* The next loop to decide in this slot, or -1. */
int stmpc_due(const stmpc_state *s);

/* Decide for that loop. Writes the input to hold and returns the wait, or returns -1 if no loop is due.
 * A sample that is NULL, not finite or absurdly large counts as lost. */
int stmpc_decide(stmpc_state *s, const stmpc_real *sample, stmpc_real *input);

/* Give a loop a setpoint, one number per output, before this slot's decisions. If the network wakes its loops,
 * a change also moves that loop's booking. Returns -1 if the loop has no setpoint or the value is not finite. */
int stmpc_set_setpoint(stmpc_state *s, int loop, const stmpc_real *value);

/* The slots until a loop is due, or -1 if there is no such loop. To tell a woken sensor, read it after stmpc_tick. */
int stmpc_slots_left(const stmpc_state *s, int loop);

/* Report a lost command, before this slot's stmpc_tick: the loop's actuator has kept its old input.
 * Its booked slot stands. */
void stmpc_unacknowledged(stmpc_state *s, int loop);

/* Go on to the next slot. A loop that is still due loses its sample and keeps its input. */
void stmpc_tick(stmpc_state *s);

/* Report a trip: the loop is back at its equilibrium, and so is its input. Its booked slot stands. */
void stmpc_restart(stmpc_state *s, int loop);

/* A loop's name in UTF-8, or NULL if there is no such loop. */
const char *stmpc_name(int loop);

/* The Kalman filter of a loop's sensor. */
typedef struct {
    stmpc_real estimate[STMPC_WIDEST];
    int loop;
} stmpc_filter;

/* Start at `state`, or at the equilibrium if that is NULL. Returns -1 if the loop has no filter, else 0. */
int stmpc_filter_init(stmpc_filter *f, int loop, const stmpc_real *state);

/* Move on one slot. `held` is the input that was commanded for the slot that has passed, and `reading` is C x
 * in the new one, or NULL if there is none. Writes the estimate, which is the loop's sample. */
void stmpc_filter_update(stmpc_filter *f, const stmpc_real *reading, const stmpc_real *held, stmpc_real *sample);

#ifdef __cplusplus
}
#endif

#endif
