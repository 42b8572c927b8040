/* Filters, projects and aggregates a table of rows of one width.
 *
 * Input: words, with spaces between them. A COLUMN is OFFSET:BYTES within the row; as a number it is
 * little-endian and signed, of 1, 2, 4 or 8 bytes.
 *
 *   VOLUME WIDTH FIRST END      the rows from FIRST up to but not including END
 *   where COLUMN LOW HIGH       only those in which the number is within these, inclusive
 *   select COLUMN               adds these bytes of each such row to the output
 *   sum COLUMN[*COLUMN]         adds up the number, or the product
 *
 * Output: the selected bytes, and then 8 bytes each for every sum, the count of such rows, and the row
 * to go on from. That is END unless the output is full or the call has done its share.
 */
#include "skink.h"

enum { CLAUSES = 16, OUTPUT_BYTES = 512 << 10, CHUNK_BYTES = 256 << 10, SHARE_BYTES = 64 << 20, SHARE_STEPS = 8 << 20 };

typedef struct {
    uint32_t offset, bytes;
} column;

static char input[2048], *next = input;
static uint8_t chunk[CHUNK_BYTES], selected[CHUNK_BYTES];
static uint32_t width;

static _Noreturn void malformed(void) { SKINK_FAIL(1, "the query is malformed; see the top of scan.c"); }

static int take(const char *word) {
    char *at = next;
    while (*at == ' ' || *at == '\n') at++;
    for (; *word; word++)
        if (*at++ != *word) return 0;
    next = at;
    return 1;
}

static int64_t number(void) {
    take("");
    int64_t sign = take("-") ? -1 : 1, value = 0;
    if (*next < '0' || *next > '9') malformed();
    for (; *next >= '0' && *next <= '9'; next++) {
        if (value > (INT64_MAX - (*next - '0')) / 10) malformed();
        value = value * 10 + (*next - '0');
    }
    return sign * value;
}

static column parse_column(int is_number) {
    uint64_t offset = number(), bytes = take(":") ? number() : 0;
    if (!bytes || offset > width || bytes > width - offset || (is_number && (bytes > 8 || bytes & (bytes - 1)))) malformed();
    return (column){offset, bytes};
}

#define LOAD(type, from) ({ type value; __builtin_memcpy(&value, from, sizeof value); value; })

static inline int64_t value(const uint8_t *row, column of) {
    row += of.offset;
    if (of.bytes == 4) return LOAD(int32_t, row);
    return of.bytes == 8 ? LOAD(int64_t, row) : of.bytes == 2 ? LOAD(int16_t, row) : (int8_t)*row;
}

/* A wrong sum would be worse than none. */
static int64_t add_product(int64_t sum, int64_t a, int64_t b) {
    double size = (double)a * (double)b;
    if ((b != 1 && (size > 9e18 || size < -9e18)) || __builtin_add_overflow(sum, a * b, &sum))
        SKINK_FAIL(1, "a sum does not fit in 64 bits");
    return sum;
}

void run(void) {
    struct { column of; int64_t low, high; } wheres[CLAUSES];
    column selects[CLAUSES], sums[CLAUSES][2];
    int64_t totals[CLAUSES + 2] = {0};
    uint32_t where_count = 0, select_count = 0, sum_count = 0, row_bytes = 0;

    uint32_t length = skink_input(input, sizeof input - 1);
    if (length >= sizeof input) malformed();
    while (*next && *next != ' ') next++;
    skink_volume volume = skink_open(input, next - input);
    uint64_t given = number(), row = number(), end = number();
    if (given < 1 || given > CHUNK_BYTES || row > end || end > skink_size(volume) / given) malformed();
    for (width = given; take(""), next < input + length;) {
        if (where_count < CLAUSES && take("where")) {
            wheres[where_count].of = parse_column(1);
            wheres[where_count].low = number();
            wheres[where_count++].high = number();
        } else if (select_count < CLAUSES && take("select")) {
            selects[select_count] = parse_column(0);
            row_bytes += selects[select_count++].bytes;
        } else if (sum_count < CLAUSES && take("sum")) {
            sums[sum_count][0] = parse_column(1);
            sums[sum_count++][1] = take("*") ? parse_column(1) : (column){0, 0};
        } else {
            malformed();
        }
    }
    if (row_bytes > sizeof selected) malformed();

    /* The share keeps the widest query within its fuel. */
    uint32_t share = SHARE_STEPS / (1 + where_count + select_count + sum_count);
    uint32_t room = OUTPUT_BYTES - sizeof totals, count = 0;
    if (share > SHARE_BYTES / width) share = SHARE_BYTES / width;
    if (end - row > share) end = row + share;
    while (row < end && row_bytes <= room) {
        uint32_t rows = CHUNK_BYTES / (row_bytes > width ? row_bytes : width);
        if (rows > end - row) rows = end - row;
        skink_read(volume, row * width, chunk, rows * width);
        uint8_t *out = selected, *at = chunk;
        for (uint8_t *last = chunk + rows * width; at < last && row_bytes <= room; at += width) {
            uint32_t met = 0;
            for (; met < where_count; met++) {
                int64_t found = value(at, wheres[met].of);
                if (found < wheres[met].low || found > wheres[met].high) break;
            }
            if (met < where_count) continue;
            for (uint32_t i = 0; i < select_count; out += selects[i++].bytes)
                __builtin_memcpy(out, at + selects[i].offset, selects[i].bytes);
            for (uint32_t i = 0; i < sum_count; i++)
                totals[i] = add_product(totals[i], value(at, sums[i][0]), sums[i][1].bytes ? value(at, sums[i][1]) : 1);
            count++, room -= row_bytes;
        }
        skink_output(selected, out - selected);
        row += (uint32_t)(at - chunk) / width;
    }
    totals[sum_count] = count, totals[sum_count + 1] = row;
    skink_output(totals, (sum_count + 2) * sizeof *totals);
}
