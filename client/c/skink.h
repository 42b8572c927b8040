/* Block I/O and ACID transactions on a Skink store. Link with -lskink.
 *
 * Offsets and lengths are in bytes, at any alignment. A connection, with its transactions, is for one
 * thread at a time; skink_dup gives another thread its own. None survives fork().
 *
 * A function that returns int gives 0 or more on success. Otherwise it gives a negated errno, and
 * skink_error() the cause and the remedy:
 *
 *   EAGAIN       a conflict: run the transaction again    ENOENT     no such volume or program
 *   ECANCELED    it was aborted: run it again             ERANGE     past the volume's end
 *   EINPROGRESS  it may have committed: see _resolve      ENOSPC     the store is full
 *   EALREADY     it has committed                         EROFS      read-only, or a failed store
 *   EBUSY        it is in other hands                     EBADMSG    a block fails its checksum
 *   E2BIG        over a limit on size                     EIO        unreadable, or lost unflushed
 *   EMFILE       too many are open                        ENOTCONN   the store cannot be reached
 *   EINVAL       a bad argument or handle                 ENODEV     it cannot be opened or changed
 *   EBADE        another host has reserved it             ENOEXEC    a stored program has failed
 */
#ifndef SKINK_H
#define SKINK_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct skink skink;
typedef struct skink_volume skink_volume;
typedef struct skink_tx skink_tx;

/* The most in one write, one submitted read, or one skink_please_cache. */
#define SKINK_TRANSFER_MAX 1048576

/* Why this thread's last call failed. It lasts until the next that fails. */
const char *skink_error(void);

/* ---- Connections ---- */

/* Runs the store in `dir` in this process. `cores` is like "0,2", or NULL for its own setting.
 * A store can be open once; skink_dup shares it. */
int skink_open(const char *dir, const char *cores, skink **out);
/* `target` is "HOST:PORT" for NVMe/TCP, or a "/dev/ngXnY". `host_nqn` may be NULL for a fresh one.
 * When the appliance goes away, calls wait 30 s for it, or through Linux 60 s. */
int skink_connect(const char *target, const char *host_nqn, skink **out);
/* The same over NVMe/TCP, with the keys in these files. Each may be NULL. */
int skink_connect_with_keys(const char *target, const char *host_nqn, const char *secret_file,
                            const char *controller_secret_file, const char *tls_key_file, skink **out);
int skink_dup(skink *connection, skink **out);
/* Frees it, even if it fails. The last of a store in this process makes every write durable, and
 * aborts its transactions; otherwise they stay open. */
int skink_close(skink *connection);

/* ---- Volumes. One serves every connection to its store, on any thread. ---- */

/* `name` is "VOLUME" or "VOLUME@SNAPSHOT". */
int skink_volume_open(skink *connection, const char *name, skink_volume **out);
/* Only for a store in this process. */
int skink_volume_create(skink *connection, const char *name, uint64_t size, skink_volume **out);
/* As it was when the volume was opened. */
uint64_t skink_volume_size(const skink_volume *volume);
void skink_volume_close(skink_volume *volume);

/* ---- Block I/O. Writes and discards are atomic, and durable after a flush. ---- */

enum { SKINK_READ = 1, SKINK_WRITE = 2, SKINK_DISCARD = 3, SKINK_FLUSH = 4 };

typedef struct {
    void *tag;
    int result;
} skink_completion;

int skink_read(skink *connection, const skink_volume *volume, uint64_t offset, void *data, size_t length);
int skink_write(skink *connection, const skink_volume *volume, uint64_t offset, const void *data, size_t length);
int skink_discard(skink *connection, const skink_volume *volume, uint64_t offset, uint64_t length);
int skink_flush(skink *connection);
/* Brings the range into the store's RAM cache. */
int skink_please_cache(skink *connection, const skink_volume *volume, uint64_t offset, uint64_t length);

/* Starts one of the four operations. A write's data is copied at once. A read's must stay until
 * skink_poll has given its tag back, or the connection is closed. A flush needs no volume. What the
 * store refuses, such as a range, is the completion's result. */
int skink_submit(skink *connection, int operation, const skink_volume *volume, uint64_t offset, void *data,
                 uint64_t length, void *tag);
/* Sends what was submitted, and returns up to `most` completions, in any order. It waits for `least`,
 * or for all that are in flight if those are fewer. */
int skink_poll(skink *connection, skink_completion *completions, unsigned least, unsigned most);

/* ---- Transactions ---- */

enum { SKINK_SERIALIZABLE = 0, SKINK_SNAPSHOT = 1 };

/* As the skink command takes it: 32 digits and a NUL. */
typedef struct {
    char text[33];
} skink_handle;

int skink_tx_begin(skink *connection, int isolation, skink_tx **out);
int skink_tx_read(skink_tx *tx, const skink_volume *volume, uint64_t offset, void *data, size_t length);
int skink_tx_write(skink_tx *tx, const skink_volume *volume, uint64_t offset, const void *data, size_t length);
int skink_tx_discard(skink_tx *tx, const skink_volume *volume, uint64_t offset, uint64_t length);
/* Narrows the conflicts in these blocks to 16-byte fragments. */
int skink_tx_mark(skink_tx *tx, const skink_volume *volume, uint64_t offset, uint64_t length);
int skink_tx_handle(skink_tx *tx, skink_handle *out);

/* Each of these three frees the transaction, even if it fails. A commit is durable when it returns. */
int skink_tx_commit(skink_tx *tx);
int skink_tx_release(skink_tx *tx);
void skink_tx_abort(skink_tx *tx);

/* Goes on with a transaction that was released. */
int skink_tx_take_over(skink *connection, const char *handle, skink_tx **out);
/* Returns 1 if it has committed. Otherwise it aborts it, and returns 0. */
int skink_tx_resolve(skink *connection, const char *handle);

/* ---- Stored programs ---- */

/* The most that a call takes, and the most that it returns. */
#define SKINK_CALL_MAX 524288

/* Runs "NAME" or "NAME@VERSION" as one transaction. `workspace` may be NULL. It returns the output's whole
 * length, and copies as much as there is room for. A program that fails with code 4 gives ENOENT. */
int skink_call(skink *connection, const char *program, const char *workspace, const void *input, size_t length,
               void *output, size_t room);
/* The same as part of a transaction, which goes on if the program fails. */
int skink_tx_call(skink_tx *tx, const char *program, const char *workspace, const void *input, size_t length,
                  void *output, size_t room);

#ifdef __cplusplus
}
#endif

#endif
