/* One point on a network, as a researcher would write it. Every agent holds the index of its own
   chance to flip, so an idle update costs one draw and two reads. A flip moves the indices of those
   who poll it. A run ends early once no agent has a chance left. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    size_t n;
    const int *listeners_from, *listeners; /* Who polls each agent. */
    const uint64_t *chance;                /* [all_low + own opinion + 2 * highs], out of 2^32. */
} Model;

/* Wang Yi's wyrand. */
static inline uint64_t draw(uint64_t *seed) {
    *seed += 0xa0761d6478bd642f;
    unsigned __int128 wide = (unsigned __int128)*seed * (*seed ^ 0xe7037ed1a0b428db);
    return (uint64_t)wide ^ (uint64_t)(wide >> 64);
}

static inline size_t below(size_t n, uint64_t bits) { return (unsigned __int128)bits * n >> 64; }

static inline void flip(Model m, unsigned *restrict index, size_t agent) {
    int step = 1 - 2 * (index[agent] & 1);
    index[agent] += step;
    const int *end = m.listeners + m.listeners_from[agent + 1];
    for (const int *other = m.listeners + m.listeners_from[agent]; other < end; other++)
        index[*other] += 2 * step;
}

/* Makes n updates, and gives the number of flips. By itself, the loop has registers enough. */
static __attribute__((noinline)) int64_t sweep(Model m, unsigned *index, uint64_t *next_seed) {
    uint64_t seed = *next_seed;
    int64_t flips = 0;
    for (size_t left = m.n; left; left--) {
        uint64_t bits = draw(&seed);
        size_t agent = below(m.n, bits);
        if (__builtin_expect((uint32_t)bits < m.chance[index[agent]], 0)) {
            flip(m, index, agent);
            flips++;
        }
    }
    *next_seed = seed;
    return flips;
}

static int is_stuck(Model m, const unsigned *index) {
    for (size_t agent = 0; agent < m.n; agent++)
        if (m.chance[index[agent]]) return 0;
    return 1;
}

/* Fills in each run's number of flips. `all_low` has each agent's index while all are low. */
void on_network(int n, const int *listeners_from, const int *listeners, const unsigned *all_low,
                const uint64_t *chance, int n_high, int64_t t_max, int runs, uint64_t seed,
                int64_t *flips) {
    Model m = {n, listeners_from, listeners, chance};
    unsigned *index = malloc(n * sizeof *index);
    for (int run = 0; run < runs; run++) {
        memcpy(index, all_low, n * sizeof *index);
        for (size_t agent = 0, left = n_high; left; agent++)
            if (below(n - agent, draw(&seed)) < left) {
                flip(m, index, agent);
                left--;
            }
        flips[run] = 0;
        for (int64_t t = 0; t < t_max; t++) {
            int64_t made = sweep(m, index, &seed);
            flips[run] += made;
            if (!made && is_stuck(m, index)) break;
        }
    }
    free(index);
}
