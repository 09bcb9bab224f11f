/* The decision rule of a lookup policy, written by stmpc-gym. Only the constants differ between exports. */
#include "stmpc.h"

#include <stddef.h>
#include <string.h>

typedef stmpc_real real;

/* One loop. The fields from A on hold where an array starts in `numbers`; matrices lie row by row. */
typedef struct {
    int32_t states;       /* of the design model: the plant's, then the inputs on their way */
    int32_t plant_states;
    int32_t inputs;
    int32_t outputs;      /* 0 without a filter */
    int32_t tracked;      /* the outputs that follow a setpoint */
    int32_t state_at;     /* where its entries start in stmpc_state */
    int32_t input_at;
    int32_t first_slot;
    int32_t cycle;        /* the part of its reservation period that it shares with the others */
    int32_t actions;      /* how many waits it has */
    int32_t wait_at;      /* where they start in `waits` */
    int32_t oldest;       /* the last age that `staleness` tells apart */
    int32_t start_action; /* its part in a start without conflicts */
    int32_t search_order; /* the loop that the search for a start places at this position */
    int32_t A, B, L, P, offset, first_offset, staleness, low, high, x_rest, u_rest, C, J;
    int32_t setpoint_C, steady_state, steady_input, max_error;
} constants;

/* @constants */

#define LARGEST ((real)(sizeof(real) == sizeof(float) ? 1e15 : 1e30))

static real dot(int32_t n, const real *row, const real *x) {
    real total = 0;
    int32_t j;
    for (j = 0; j < n; j++) total += row[j] * x[j];
    return total;
}

static real clipped(real value, real low, real high) {
    return value >= high ? high : value > low ? value : low;
}

static uint64_t bits_of(const real *value) {
    uint64_t bits = 0;
    memcpy(&bits, value, sizeof *value);
    return bits;
}

/* Sizes are compared as bits, since under -Ofast or -ffast-math a compiler assumes that no number is NaN. */
static int is_sound(int32_t n, const real *values) {
    const real high = LARGEST, low = -LARGEST;
    const uint64_t sign = bits_of(&high) ^ bits_of(&low);
    int32_t i;
    for (i = 0; values != NULL && i < n; i++) {
        if ((bits_of(&values[i]) & ~sign) >= bits_of(&high)) return 0;
    }
    return values != NULL;
}

/* x <- A x + B u. It stays finite however long no sample comes. */
static void predict(const constants *c, real *x, const real *u) {
    real next[STMPC_WIDEST];
    int32_t i, n = c->states, m = c->inputs;
    for (i = 0; i < n; i++) next[i] = dot(n, &numbers[c->A + i * n], x) + dot(m, &numbers[c->B + i * m], u);
    for (i = 0; i < n; i++) x[i] = clipped(next[i], -LARGEST, LARGEST);
}

/* The benchmark's policies see a state through an observation of floats, which is logarithmic above 2.
 * Rounding it likewise makes near ties fall as they do there. */
static real as_observed(real x) {
    real size = x < 0 ? -x : x, unit = 1;
    int doublings = 0;
    if (sizeof(real) == sizeof(float) || size <= 2) return (real)(float)x;
    for (; size >= 2 * unit && doublings < 63; doublings++) unit *= 2;
    size = doublings < 63 ? (real)(float)((real)doublings + size / unit) - (real)doublings : 1;
    return x < 0 ? -size * unit : size * unit;
}

/* The calendar. A loop reserves its next slot, and every period's from there on. */

static void book(stmpc_state *s, const constants *c, int32_t phase, int change) {
    for (; phase < STMPC_CELLS; phase += c->cycle) s->calendar[phase] = (uint16_t)(s->calendar[phase] + change);
}

static int is_free(const stmpc_state *s, const constants *c, int32_t phase) {
    for (; phase < STMPC_CELLS; phase += c->cycle) {
        if (s->calendar[phase] >= STMPC_CHANNELS) return 0;
    }
    return 1;
}

#if SEARCH_BUDGET
/* In slot 0: whether the loops after `decided` can all still start. If so, `adopt` makes that the plan.
 * This backtracks, trying each loop's planned action first, and gives up after a budget of tries. */
static int can_start(stmpc_state *s, int decided, int adopt) {
    uint16_t tried[STMPC_LOOPS] = {0}, trial[STMPC_LOOPS] = {0};
    int32_t position = 0, direction = 1, budget = SEARCH_BUDGET, index;
    for (; position >= 0 && position < STMPC_LOOPS; position += direction) {
        const constants *c = &loops[index = loops[position].search_order];
        const int16_t *own = &shifts[c->wait_at];
        if (index <= decided || c->first_slot) continue;
        if (direction > 0) tried[index] = 0;
        else book(s, c, own[trial[index]], -1);
        for (direction = -1; direction < 0 && tried[index] < c->actions && budget > 0; budget--) {
            uint16_t action = (uint16_t)((s->loops[index].planned + tried[index]++) % c->actions);
            if (own[action] >= 0 && is_free(s, c, own[action])) {
                book(s, c, own[action], 1);
                trial[index] = action;
                direction = 1;
            }
        }
    }
    for (index = decided + 1; position >= 0 && index < STMPC_LOOPS; index++) {
        if (loops[index].first_slot) continue;
        book(s, &loops[index], shifts[loops[index].wait_at + trial[index]], -1);
        if (adopt) s->loops[index].planned = trial[index];
    }
    return position >= 0;
}
#else
/* On this network, any choice in slot 0 leaves room for the other loops. */
static int can_start(stmpc_state *s, int decided, int adopt) {
    (void)s, (void)decided, (void)adopt;
    return 1;
}
#endif

#if STMPC_SETPOINTS
/* Take the setpoints that were set, in the order of the loops. A new one wakes a loop that has decided before:
 * its booking moves to the earliest later slot that is free, if that is sooner. */
static void take_setpoints(stmpc_state *s) {
    int loop;
    for (loop = 0; loop < STMPC_LOOPS; loop++) {
        const constants *c = &loops[loop];
        stmpc_progress *p = &s->loops[loop];
        int32_t i, now = (p->phase + c->cycle - p->countdown % c->cycle) % c->cycle, wait = 1;
        int is_new = 0;
        for (i = c->state_at; i < c->state_at + c->tracked; i++) {
            is_new |= s->setpoints[i] < s->requested[i] || s->setpoints[i] > s->requested[i];
            s->setpoints[i] = s->requested[i];
        }
        if (!WAKES || !is_new || !p->decided || p->countdown <= 1) continue;
        book(s, c, p->phase, -1);
        while (wait < p->countdown && !is_free(s, c, (now + wait) % c->cycle)) wait++;
        p->countdown = (uint16_t)wait;
        p->phase = (uint16_t)((now + wait) % c->cycle);
        book(s, c, p->phase, 1);
    }
}

/* Take the steady state that the loop aims at off x, and write its steady input to u. */
static void aim(const stmpc_state *s, const constants *c, real *x, real *u) {
    real aimed[STMPC_MOST_INPUTS] = {0};
    int32_t i, p = c->tracked;
    for (i = 0; i < p; i++) {
        real present = dot(c->plant_states, &numbers[c->setpoint_C + i * c->plant_states], x);
        real reach = numbers[c->max_error + i];
        aimed[i] = clipped(s->setpoints[c->state_at + i], present - reach, present + reach);
    }
    for (i = 0; i < c->states; i++) x[i] -= dot(p, &numbers[c->steady_state + i * p], aimed);
    for (i = 0; i < c->inputs; i++) u[i] = dot(p, &numbers[c->steady_input + i * p], aimed);
}
#else
#define take_setpoints(s) (void)(s)
#define aim(s, c, x, u) (void)(u)
#endif

/* Book the feasible wait of least score, the shortest of equals, and write its input to u. */
static void choose(stmpc_state *s, int loop, real *u) {
    const constants *c = &loops[loop];
    stmpc_progress *p = &s->loops[loop];
    const real *stale = &numbers[c->staleness + p->age];
    const real *offsets = &numbers[p->decided ? c->offset : c->first_offset];
    const int is_start = !p->decided && !c->first_slot;
    real error[STMPC_WIDEST] = {0}, x[STMPC_WIDEST] = {0}, least = 0;
    int32_t action, i, n = c->states, best = -1;
    for (i = 0; i < n; i++) error[i] = s->predicted[c->state_at + i];
    aim(s, c, error, u);
    for (i = 0; i < n; i++) x[i] = as_observed(error[i]);
    if (!is_start) book(s, c, p->phase, -1);
    for (action = 0; action < c->actions; action++) {
        int32_t wait = waits[c->wait_at + action], phase = (p->phase + wait) % c->cycle;
        int feasible = wait > 0 && is_free(s, c, phase);
        real score = 0;
        if (feasible && is_start) {
            book(s, c, phase, 1);
            feasible = can_start(s, loop, 0);
            book(s, c, phase, -1);
        }
        if (!feasible) continue;
        for (i = 0; i < n; i++) score += x[i] * dot(n, &numbers[c->P + (action * n + i) * n], x);
        score = offsets[action] + stale[wait] - stale[0] + score;
        if (best < 0 || score < least) best = action, least = score; /* even NaN takes a feasible wait */
    }
    p->countdown = waits[c->wait_at + best];
    p->phase = (uint16_t)((p->phase + p->countdown) % c->cycle);
    p->decided = 1;
    book(s, c, p->phase, 1);
    if (is_start) can_start(s, loop, 1);
    for (i = 0; i < c->inputs; i++) u[i] -= dot(n, &numbers[c->L + (best * c->inputs + i) * n], error);
}

void stmpc_init(stmpc_state *s) {
    int32_t cell;
    int loop;
    for (cell = 0; cell < STMPC_CELLS; cell++) s->calendar[cell] = 0;
#if STMPC_SETPOINTS
    for (cell = 0; cell < STMPC_ALL_STATES; cell++) s->setpoints[cell] = s->requested[cell] = 0;
#endif
    for (loop = 0; loop < STMPC_LOOPS; loop++) {
        const constants *c = &loops[loop];
        stmpc_progress *p = &s->loops[loop];
        stmpc_restart(s, loop);
        p->countdown = (uint16_t)c->first_slot;
        p->phase = (uint16_t)(c->first_slot % c->cycle);
        p->planned = (uint16_t)c->start_action;
        p->age = 0;
        p->decided = 0;
        if (c->first_slot) book(s, c, p->phase, 1);
    }
}

int stmpc_due(const stmpc_state *s) {
    int loop;
    for (loop = 0; loop < STMPC_LOOPS; loop++) {
        if (s->loops[loop].countdown == 0) return loop;
    }
    return -1;
}

int stmpc_decide(stmpc_state *s, const stmpc_real *sample, stmpc_real *input) {
    const int loop = stmpc_due(s);
    const constants *c;
    real *x, wanted[STMPC_MOST_INPUTS] = {0};
    int32_t i;
    if (loop < 0) return -1;
    take_setpoints(s);
    c = &loops[loop];
    x = &s->predicted[c->state_at];
    if (is_sound(c->plant_states, sample)) {
        for (i = 0; i < c->plant_states; i++) x[i] = sample[i] - numbers[c->x_rest + i];
        s->loops[loop].age = 0;
    }
    choose(s, loop, wanted);
    for (i = 0; i < c->inputs; i++) {
        s->held[c->input_at + i] = clipped(wanted[i], numbers[c->low + i], numbers[c->high + i]);
        if (input != NULL) input[i] = s->held[c->input_at + i] + numbers[c->u_rest + i];
    }
    return s->loops[loop].countdown;
}

int stmpc_set_setpoint(stmpc_state *s, int loop, const stmpc_real *value) {
    if (loop < 0 || loop >= STMPC_LOOPS || !loops[loop].tracked || !is_sound(loops[loop].tracked, value)) return -1;
#if STMPC_SETPOINTS
    {
        const constants *c = &loops[loop];
        int32_t i, n = c->plant_states;
        for (i = 0; i < c->tracked; i++) {
            s->requested[c->state_at + i] = value[i] - dot(n, &numbers[c->setpoint_C + i * n], &numbers[c->x_rest]);
        }
    }
#endif
    (void)s;
    return 0;
}

int stmpc_slots_left(const stmpc_state *s, int loop) {
    return loop < 0 || loop >= STMPC_LOOPS ? -1 : s->loops[loop].countdown;
}

void stmpc_unacknowledged(stmpc_state *s, int loop) {
    int32_t i;
    if (loop < 0 || loop >= STMPC_LOOPS) return;
    for (i = loops[loop].input_at; i < loops[loop].input_at + loops[loop].inputs; i++) s->held[i] = s->held_before[i];
}

void stmpc_tick(stmpc_state *s) {
    real unused[STMPC_MOST_INPUTS] = {0};
    int loop;
    take_setpoints(s);
    while ((loop = stmpc_due(s)) >= 0) choose(s, loop, unused);
    memcpy(s->held_before, s->held, sizeof s->held);
    for (loop = 0; loop < STMPC_LOOPS; loop++) {
        const constants *c = &loops[loop];
        predict(c, &s->predicted[c->state_at], &s->held[c->input_at]);
        s->loops[loop].countdown--;
        if (s->loops[loop].age < c->oldest) s->loops[loop].age++;
    }
}

void stmpc_restart(stmpc_state *s, int loop) {
    int32_t i;
    if (loop < 0 || loop >= STMPC_LOOPS) return;
    for (i = 0; i < loops[loop].states; i++) s->predicted[loops[loop].state_at + i] = 0;
    for (i = loops[loop].input_at; i < loops[loop].input_at + loops[loop].inputs; i++) s->held[i] = s->held_before[i] = 0;
}

int stmpc_filter_init(stmpc_filter *f, int loop, const stmpc_real *state) {
    int32_t i;
    for (i = 0; i < STMPC_WIDEST; i++) f->estimate[i] = 0;
    f->loop = loop >= 0 && loop < STMPC_LOOPS && loops[loop].outputs ? loop : -1;
    if (f->loop < 0) return -1;
    if (is_sound(loops[loop].plant_states, state)) {
        for (i = 0; i < loops[loop].plant_states; i++) f->estimate[i] = state[i] - numbers[loops[loop].x_rest + i];
    }
    return 0;
}

void stmpc_filter_update(stmpc_filter *f, const stmpc_real *reading, const stmpc_real *held, stmpc_real *sample) {
    const constants *c;
    real u[STMPC_MOST_INPUTS] = {0}, innovation[STMPC_MOST_OUTPUTS] = {0}, *x = f->estimate;
    int32_t i, n;
    if (f->loop < 0 || f->loop >= STMPC_LOOPS) return;
    c = &loops[f->loop];
    n = c->plant_states;
    for (i = 0; i < c->inputs && is_sound(c->inputs, held); i++) u[i] = held[i] - numbers[c->u_rest + i];
    predict(c, x, u);
    for (i = 0; i < c->outputs && is_sound(c->outputs, reading); i++) {
        const real *row = &numbers[c->C + i * n];
        innovation[i] = reading[i] - dot(n, row, &numbers[c->x_rest]) - dot(n, row, x);
    }
    for (i = 0; i < n; i++) {
        x[i] += dot(c->outputs, &numbers[c->J + i * c->outputs], innovation);
        sample[i] = x[i] + numbers[c->x_rest + i];
    }
}
