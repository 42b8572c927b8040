/* What a stored program can ask of Skink. Build one with
 *
 *   clang --target=wasm32 -O2 -mbulk-memory -nostdlib -Wl,--no-entry,-z,stack-size=16384 \
 *         -o NAME.wasm NAME.c
 *
 * Each call starts `run` with fresh memory, in one transaction, and may do so again after a conflict.
 * Offsets and lengths are in bytes, at any alignment. If any of these fails, the call ends with that
 * error and has written nothing.
 */
#ifndef SKINK_PROGRAM_H
#define SKINK_PROGRAM_H

#include <stdint.h>

#define SKINK_IMPORT(name) __attribute__((import_module("skink"), import_name(name)))

typedef uint32_t skink_volume;

/* The program defines this. */
__attribute__((export_name("run"))) void run(void);

/* Copies as much of the input as there is room for, and returns its whole length. */
SKINK_IMPORT("input") uint32_t skink_input(void *data, uint32_t room);
/* Adds to the output. */
SKINK_IMPORT("output") void skink_output(const void *data, uint32_t length);
/* Ends the call with nothing written. With code 4, `skink program run` exits with 4. */
SKINK_IMPORT("fail") _Noreturn void skink_fail(uint32_t code, const char *message, uint32_t length);
#define SKINK_FAIL(code, literal) skink_fail(code, literal, sizeof literal - 1)

/* VOLUME or VOLUME@SNAPSHOT, if the caller may reach it. */
SKINK_IMPORT("open") skink_volume skink_open(const char *name, uint32_t length);
SKINK_IMPORT("size") uint64_t skink_size(skink_volume volume);
/* Conflicts with writes to the same 16-byte fragments, as do the next three. */
SKINK_IMPORT("read") void skink_read(skink_volume volume, uint64_t offset, void *data, uint32_t length);
SKINK_IMPORT("write") void skink_write(skink_volume volume, uint64_t offset, const void *data, uint32_t length);
SKINK_IMPORT("discard") void skink_discard(skink_volume volume, uint64_t offset, uint64_t length);
/* Relies on bytes that it has peeked at. */
SKINK_IMPORT("mark") void skink_mark(skink_volume volume, uint64_t offset, uint64_t length);
/* Reads, and conflicts with nothing. */
SKINK_IMPORT("peek") void skink_peek(skink_volume volume, uint64_t offset, void *data, uint32_t length);
/* Whether reads from now on leave their blocks in the RAM cache. At first they do not. */
SKINK_IMPORT("keep") void skink_keep(int keeps);

#endif
