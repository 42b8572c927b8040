/* Finds a key in a B-tree that `skink kv format --index btree` has made. docs/applications.md has the layout.
 *
 * Input: the volume's name, a space, and the key. Output: the value; or it fails with code 4.
 */
#include "skink.h"

enum { BLOCK = 4096, FRAGMENT = 16, LANES = 16, ENTRIES = 17 * 16, ROOT = 2, TREE = 2, INLINE = 0, INPUT_MAX = 130 + 1024 };

typedef struct {
    const uint8_t *start;
    uint32_t length;
} bytes;

static uint8_t input[INPUT_MAX + 8], blocks[(ROOT + 1) * BLOCK + 8];
static uint8_t *const block = blocks, *const page = blocks + ROOT * BLOCK;

#define LOAD(type, from) ({ type value; __builtin_memcpy(&value, from, sizeof value); value; })

static _Noreturn void damaged(void) { SKINK_FAIL(1, "the tree is damaged; run `skink kv check`"); }

static inline int compare(bytes a, bytes b) {
    uint32_t common = a.length < b.length ? a.length : b.length, at = 0;
    /* Each buffer has room to read a word past its end. */
    for (; at < common; at += 8) {
        uint64_t difference = LOAD(uint64_t, a.start + at) ^ LOAD(uint64_t, b.start + at);
        if (!difference) continue;
        at += __builtin_ctzll(difference) / 8;
        if (at < common) return a.start[at] - b.start[at];
        break;
    }
    return a.length - b.length;
}

/* The value of the key in `page`: that key's alone in a leaf, or else of the greatest up to it. */
static bytes search(bytes key, int exact) {
    bytes best = {0, 0}, value = {0, 0};
    for (const uint8_t *lane = page + LANES; lane < page + ENTRIES; lane += 8)
        for (uint64_t starts = LOAD(uint64_t, lane); starts; starts >>= 8) {
            const uint8_t *entry = page + (uint8_t)starts * FRAGMENT;
            if (entry == page) continue;
            bytes own = {entry + 4, LOAD(uint16_t, entry)};
            uint32_t length = LOAD(uint16_t, entry + 2);
            if (own.start + own.length + length > page + BLOCK) damaged();
            int order = compare(own, key);
            if (order == 0) return (bytes){own.start + own.length, length};
            if (order < 0 && !exact && (!best.start || compare(own, best) > 0))
                best = own, value = (bytes){own.start + own.length, length};
        }
    return value;
}

/* Returns what is left of `length`. */
static uint32_t send(skink_volume volume, uint64_t first, uint32_t count, uint32_t length) {
    static uint8_t run[4 * BLOCK];
    for (uint32_t done = 0; done < count * BLOCK && length;) {
        uint32_t part = count * BLOCK - done;
        part = part < length ? part : length;
        part = part < sizeof run ? part : sizeof run;
        skink_read(volume, first * BLOCK + done, run, part);
        skink_output(run, part);
        done += part, length -= part;
    }
    return length;
}

void run(void) {
    uint32_t length = skink_input(input, INPUT_MAX), space = 0;
    while (length <= INPUT_MAX && space < length && input[space] != ' ') space++;
    if (length > INPUT_MAX || space == length) SKINK_FAIL(1, "the input is a volume's name, a space and a key");
    bytes key = {input + space + 1, length - space - 1}, found;
    skink_volume volume = skink_open((char *)input, space);

    skink_keep(1);
    /* The header and the root at once. */
    skink_peek(volume, 0, blocks, (ROOT + 1) * BLOCK);
    skink_mark(volume, 0, 32);
    if (compare((bytes){block, 8}, (bytes){(uint8_t *)"SKINKAPP", 8}) || LOAD(uint32_t, block + 8) != 1 ||
        LOAD(uint32_t, block + 12) != TREE)
        SKINK_FAIL(1, "the volume holds no B-tree");

    /* A leaf's range changes only when it is written whole, so nothing above it is relied on. */
    for (uint64_t at = ROOT, tag = 0, depth = 0;; depth++) {
        if (depth) skink_peek(volume, at * BLOCK, page, BLOCK);
        if (depth > 64 || (tag && tag != LOAD(uint64_t, page)) || LOAD(uint32_t, page + 8) != LOAD(uint32_t, block + 16))
            damaged();
        int is_leaf = LOAD(uint32_t, page + 12) == 0;
        found = search(key, is_leaf);
        if (is_leaf) {
            skink_mark(volume, at * BLOCK, BLOCK);
            break;
        }
        if (found.length != 16) damaged();
        at = LOAD(uint64_t, found.start), tag = LOAD(uint64_t, found.start + 8);
    }
    if (!found.start) SKINK_FAIL(4, "there is no such key");
    if (found.length && found.start[0] == INLINE) return skink_output(found.start + 1, found.length - 1);
    if (found.length != 17) damaged();

    uint32_t left = LOAD(uint32_t, found.start + 1), extents = LOAD(uint32_t, found.start + 5);
    uint64_t first = LOAD(uint64_t, found.start + 9);
    skink_keep(0);
    if (extents == 1) {
        left = send(volume, first, (left + BLOCK - 1) / BLOCK, left);
    } else {
        skink_peek(volume, first * BLOCK, block, BLOCK);
        for (uint32_t at = 0; at < extents && at < BLOCK / 8; at++) {
            uint64_t extent = LOAD(uint64_t, block + 8 * at);
            left = send(volume, extent >> 16, (uint16_t)extent, left);
        }
    }
    if (left) damaged();
}
