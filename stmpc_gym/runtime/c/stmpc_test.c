/* A self-test, written by stmpc-gym: it replays samples and setpoints, and expects the decisions that Python made on them.
 *
 *     cc stmpc.c stmpc_test.c && ./a.out
 *
 * None of these decisions is a near tie, which rounding could turn. */
#include <stdio.h>

#include "stmpc.h"

typedef struct {
    long slot;
    int loop, received, wait, inputs;
    stmpc_real sample[STMPC_MOST_STATES], input[STMPC_MOST_INPUTS], tolerance[STMPC_MOST_INPUTS];
} decision;

typedef struct {
    long slot;
    int loop;
    stmpc_real value[STMPC_MOST_INPUTS];
} setpoint;

/* @decisions */

int main(void) {
    static stmpc_state s;
    stmpc_real input[STMPC_MOST_INPUTS];
    const setpoint *next = setpoints; /* the last has the slot -1 */
    long slot = 0;
    int k, i, count = (int)(sizeof decisions / sizeof decisions[0]);
    stmpc_init(&s);
    for (k = 0; k < count; k++) {
        const decision *d = &decisions[k];
        int agrees;
        for (;; slot++) {
            for (; next->slot == slot; next++) stmpc_set_setpoint(&s, next->loop, next->value);
            if (slot == d->slot) break;
            stmpc_tick(&s);
        }
        agrees = stmpc_due(&s) == d->loop && stmpc_decide(&s, d->received ? d->sample : NULL, input) == d->wait;
        for (i = 0; agrees && i < d->inputs; i++) {
            agrees = input[i] <= d->input[i] + d->tolerance[i] && input[i] >= d->input[i] - d->tolerance[i];
        }
        if (!agrees) {
            printf("FAILED: decision %d, of %s in slot %ld\n", k, stmpc_name(d->loop), slot);
            return 1;
        }
    }
    printf("passed: %d decisions\n", count);
    return 0;
}
