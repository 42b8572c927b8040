/* Calls everything in skink.h.   abi local DIR   or   abi remote HOST:PORT   with a volume "v" of 64 MiB */

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "skink.h"

#define EXPECT(call, wanted)                                                                      \
    do {                                                                                          \
        long long got = (call);                                                                   \
        if (got != (wanted)) {                                                                    \
            fprintf(stderr, "line %d: %s gave %lld: %s\n", __LINE__, #call, got, skink_error());  \
            exit(1);                                                                              \
        }                                                                                         \
    } while (0)
#define OK(call) EXPECT(call, 0)

static void blocks(skink *store, skink_volume *v) {
    char text[8] = "";
    OK(skink_write(store, v, 4093, "across", 7));
    OK(skink_discard(store, v, 4097, 1));
    OK(skink_flush(store));
    OK(skink_please_cache(store, v, 0, 8192));
    OK(skink_read(store, v, 4093, text, 7));
    OK(memcmp(text, "acro\0s", 7));

    unsigned numbers[300], seen = 0;
    skink_completion completions[7];
    for (int operation = SKINK_WRITE; operation >= SKINK_READ; operation--) {
        for (unsigned at = 0; at < 300; at++) {
            numbers[at] = operation == SKINK_WRITE ? at * at : 1;
            OK(skink_submit(store, operation, v, at * 5000, &numbers[at], sizeof *numbers, &numbers[at]));
        }
        for (int count; (count = skink_poll(store, completions, 7, 7)) != 0; seen += count) {
            EXPECT(count == 7 || count == 300 % 7, 1);
            for (int at = 0; at < count; at++) {
                unsigned *number = completions[at].tag;
                OK(completions[at].result);
                EXPECT(*number, (number - numbers) * (number - numbers));
            }
        }
    }
    EXPECT(seen, 600);
    OK(skink_submit(store, SKINK_DISCARD, v, 1 << 30, NULL, 1, NULL));
    EXPECT(skink_poll(store, completions, 1, 7), 1);
    EXPECT(completions[0].result, -ERANGE);
}

static void transactions(skink *store, skink *other, skink_volume *v) {
    skink_tx *first, *second, *third;
    skink_handle handle;
    char text[4];
    OK(skink_tx_begin(store, SKINK_SERIALIZABLE, &first));
    OK(skink_tx_begin(other, SKINK_SNAPSHOT, &second));
    OK(skink_tx_begin(other, SKINK_SERIALIZABLE, &third));
    OK(skink_tx_write(first, v, 0, "one", 4));
    OK(skink_tx_mark(first, v, 0, 4));
    OK(skink_tx_write(second, v, 16, "two", 4));
    OK(skink_tx_mark(second, v, 16, 4));
    OK(skink_tx_discard(third, v, 0, 4096));

    OK(skink_tx_handle(first, &handle));
    EXPECT(strlen(handle.text), 32);
    EXPECT(skink_tx_take_over(other, handle.text, &first), -EBUSY);
    OK(skink_tx_release(first));
    OK(skink_tx_take_over(other, handle.text, &first));
    OK(skink_tx_read(first, v, 0, text, 4));
    OK(strcmp(text, "one"));
    OK(skink_tx_commit(first));
    OK(skink_tx_commit(second));
    EXPECT(skink_tx_commit(third), -EAGAIN);
    EXPECT(skink_tx_resolve(store, handle.text), 1);

    OK(skink_tx_begin(store, SKINK_SERIALIZABLE, &first));
    OK(skink_tx_write(first, v, 16, "bad", 4));
    OK(skink_tx_handle(first, &handle));
    skink_tx_abort(first);
    EXPECT(skink_tx_resolve(store, handle.text), 0);
    OK(skink_read(store, v, 16, text, 4));
    OK(strcmp(text, "two"));
}

static void programs(skink *store) {
    skink_tx *tx;
    char text[4] = "";
    EXPECT(skink_call(store, "echo", NULL, "hello", 5, text, 3), 5);
    OK(strcmp(text, "hel"));
    OK(skink_tx_begin(store, SKINK_SERIALIZABLE, &tx));
    EXPECT(skink_tx_call(tx, "echo", "missing", NULL, 0, NULL, 0), -ENOENT);
    EXPECT(skink_tx_call(tx, "echo@1", NULL, "in", 3, text, 4), 3);
    OK(strcmp(text, "in"));
    OK(skink_tx_commit(tx));
}

static void mistakes(skink *store, skink_volume *v) {
    static char large[SKINK_TRANSFER_MAX + 1];
    skink *none;
    skink_volume *missing;
    skink_tx *tx;
    EXPECT(skink_volume_open(store, "missing", &missing), -ENOENT);
    EXPECT(strstr(skink_error(), "missing") != NULL, 1);
    EXPECT(skink_volume_open(store, "\xff", &missing), -EINVAL);
    EXPECT(skink_read(NULL, v, 0, large, 1), -EINVAL);
    EXPECT(skink_read(store, NULL, 0, large, 1), -EINVAL);
    EXPECT(skink_read(store, v, 0, NULL, 1), -EINVAL);
    EXPECT(skink_read(store, v, UINT64_MAX, large, 2), -ERANGE);
    OK(skink_read(store, v, 0, NULL, 0));
    OK(skink_read(store, v, 0, large, sizeof large));
    EXPECT(skink_write(store, v, 0, large, sizeof large), -E2BIG);
    EXPECT(skink_write(store, v, UINT64_MAX, large, 2), -ERANGE);
    EXPECT(skink_submit(store, 9, v, 0, large, 1, NULL), -EINVAL);
    EXPECT(skink_tx_begin(store, 2, &tx), -EINVAL);
    EXPECT(skink_tx_begin(store, 0, NULL), -EINVAL);
    EXPECT(skink_tx_resolve(store, "12"), -EINVAL);
    EXPECT(skink_open("/nonexistent", NULL, &none), -ENODEV);
    EXPECT(skink_connect("127.0.0.1", NULL, &none), -EINVAL);
    EXPECT(skink_connect_with_keys("127.0.0.1:1", NULL, NULL, NULL, "/nonexistent", &none), -ENODEV);
    OK(skink_close(NULL));
}

int main(int count, char **arguments) {
    skink *store, *other;
    skink_volume *v, *made = NULL;
    EXPECT(count, 3);
    int is_local = strcmp(arguments[1], "local") == 0;
    OK(is_local ? skink_open(arguments[2], NULL, &store) : skink_connect(arguments[2], "nqn.abi", &store));
    OK(skink_dup(store, &other));
    OK(skink_volume_open(store, "v", &v));
    EXPECT(skink_volume_size(v), 64 << 20);
    EXPECT(skink_volume_create(store, "made", 4096, &made), is_local ? 0 : -EINVAL);
    skink *again;
    if (is_local)
        EXPECT(skink_open(arguments[2], NULL, &again), -ENODEV);
    blocks(store, v);
    transactions(store, other, v);
    programs(store);
    mistakes(store, v);
    OK(skink_close(store));
    OK(skink_write(other, v, 32, is_local ? "near" : "afar", 4));
    skink_volume_close(made);
    skink_volume_close(v);
    OK(skink_close(other));
    return 0;
}
