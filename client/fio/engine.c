/* An fio engine for Skink: local mode, or NVMe/TCP. Each file is a volume.
 * scripts/fio-engine builds it, and docs/libraries.md describes its options. */

#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "fio.h"
#include "optgroup.h"
#include "skink.h"

struct skink_options {
    void *unused; /* fio takes an option at offset 0 for none. */
    char *dir;
    char *cores;
    char *target;
    char *host_nqn;
    char *secret_file;
    char *controller_secret_file;
    char *tls_key_file;
};

#define TEXT_OPTION(field, description)                                                         \
    {                                                                                           \
        .name = "skink_" #field, .lname = "skink_" #field, .type = FIO_OPT_STR_STORE,           \
        .off1 = offsetof(struct skink_options, field), .help = description,                     \
        .category = FIO_OPT_C_ENGINE, .group = FIO_OPT_G_INVALID,                               \
    }

static struct fio_option options[] = {
    TEXT_OPTION(dir, "The directory of a store to run inside fio"),
    TEXT_OPTION(cores, "The CPUs to run that store on"),
    TEXT_OPTION(target, "HOST:PORT of an appliance"),
    TEXT_OPTION(host_nqn, "The name to connect to that appliance under"),
    TEXT_OPTION(secret_file, "The file with the secret of that host"),
    TEXT_OPTION(controller_secret_file, "The file with the secret that the appliance must prove"),
    TEXT_OPTION(tls_key_file, "The file with the key to encrypt with"),
    {.name = NULL},
};

struct job {
    skink *connection;
    /* The store's directory, in local mode. */
    char *dir;
    skink_completion *completions;
    skink_volume **volumes;
    unsigned volume_count;
    struct job *next;
};

/* The jobs in local mode, so that those of one directory share its store. */
static struct job *local_jobs;
static pthread_mutex_t local_lock = PTHREAD_MUTEX_INITIALIZER;

static int refuse(struct thread_data *td, int error, const char *why) {
    log_err("skink: %s\n", why);
    td_verror(td, error, "skink");
    return 1;
}

static int open_local(struct job *job, const struct skink_options *chosen) {
    char *resolved = realpath(chosen->dir, NULL);
    job->dir = resolved ? resolved : strdup(chosen->dir);
    pthread_mutex_lock(&local_lock);
    struct job *other = local_jobs;
    while (other && strcmp(other->dir, job->dir) != 0)
        other = other->next;
    int result = other ? skink_dup(other->connection, &job->connection)
                       : skink_open(job->dir, chosen->cores, &job->connection);
    if (result == 0) {
        job->next = local_jobs;
        local_jobs = job;
    }
    pthread_mutex_unlock(&local_lock);
    return result;
}

/* A volume that is missing is made, as fio would make a file. */
static int open_volume(struct thread_data *td, struct job *job, struct fio_file *file) {
    skink_volume **volume = &job->volumes[job->volume_count];
    uint64_t size = td->o.file_size_high ? td->o.file_size_high : td->o.size / td->files_index;
    uint64_t end = td->o.start_offset + td->subjob_number * td->o.offset_increment + size;
    int result = skink_volume_open(job->connection, file->file_name, volume);
    if (result == -ENOENT && job->dir && size && td->o.allow_create && td_write(td))
        result = skink_volume_create(job->connection, file->file_name, end, volume);
    if (result < 0)
        return refuse(td, -result, skink_error());
    job->volume_count++;
    file->real_file_size = skink_volume_size(*volume);
    fio_file_set_size_known(file);
    /* fio would do less than it was asked, and say nothing. */
    if (end > file->real_file_size)
        return refuse(td, ERANGE, "the job passes the end of its volume; run `skink volume create` or `resize` first");
    return 0;
}

static int open_job(struct thread_data *td) {
    const struct skink_options *chosen = td->eo;
    if (td->io_ops_data)
        return 0;
    if (!chosen->dir == !chosen->target)
        return refuse(td, EINVAL, "give either skink_dir or skink_target");
    if (td->o.sync_io)
        return refuse(td, EINVAL, "sync= is not supported; give fsync=1, or run `skink volume set --sync`");
    if (td_max_bs(td) > SKINK_TRANSFER_MAX && td->o.td_ddir != TD_DDIR_TRIM)
        return refuse(td, EINVAL, "a block has 1 MiB at most; give a smaller bs");
    /* This runs before fio would fork, and neither a store nor a connection survives that. */
    td->o.use_thread = 1;

    struct job *job = td->io_ops_data = calloc(1, sizeof *job);
    if (!job || !(job->completions = calloc(td->o.iodepth, sizeof *job->completions)) ||
        !(job->volumes = calloc(td->files_index, sizeof *job->volumes)))
        return refuse(td, ENOMEM, "out of memory");
    int result = chosen->dir ? open_local(job, chosen)
                             : skink_connect_with_keys(chosen->target, chosen->host_nqn, chosen->secret_file,
                                                       chosen->controller_secret_file,
                                                       chosen->tls_key_file, &job->connection);
    if (result < 0)
        return refuse(td, -result, skink_error());
    for (unsigned at = 0; result == 0 && at < td->files_index; at++)
        result = open_volume(td, job, td->files[at]);
    return result;
}

static void cleanup(struct thread_data *td) {
    struct job *job = td->io_ops_data;
    if (!job)
        return;
    pthread_mutex_lock(&local_lock);
    for (struct job **link = &local_jobs; *link; link = &(*link)->next) {
        if (*link == job) {
            *link = job->next;
            break;
        }
    }
    int result = skink_close(job->connection);
    pthread_mutex_unlock(&local_lock);
    if (result < 0)
        refuse(td, -result, skink_error());
    while (job->volume_count > 0)
        skink_volume_close(job->volumes[--job->volume_count]);
    free(job->volumes);
    free(job->completions);
    free(job->dir);
    free(job);
    td->io_ops_data = NULL;
}

/* fio never cleans up after a job that fails here, and its store would stay open. */
static int setup(struct thread_data *td) {
    int result = open_job(td);
    if (result)
        cleanup(td);
    return result;
}

static enum fio_q_status queue(struct thread_data *td, struct io_u *io) {
    struct job *job = td->io_ops_data;
    fio_ro_check(td, io);
    int operation = io->ddir == DDIR_READ    ? SKINK_READ
                    : io->ddir == DDIR_WRITE ? SKINK_WRITE
                    : io->ddir == DDIR_TRIM  ? SKINK_DISCARD
                                             : SKINK_FLUSH;
    int result = skink_submit(job->connection, operation, job->volumes[io->file->fileno], io->offset,
                              io->xfer_buf, io->xfer_buflen, io);
    if (result == 0)
        return FIO_Q_QUEUED;
    io->error = -result;
    refuse(td, -result, skink_error());
    return FIO_Q_COMPLETED;
}

static int commit(struct thread_data *td) {
    struct job *job = td->io_ops_data;
    return skink_poll(job->connection, NULL, 0, 0);
}

static int get_events(struct thread_data *td, unsigned least, unsigned most, const struct timespec *timeout) {
    struct job *job = td->io_ops_data;
    /* The library cannot wait for a set time, so fio looks again instead. */
    return skink_poll(job->connection, job->completions, timeout ? 0 : least, min(most, td->o.iodepth));
}

static struct io_u *event(struct thread_data *td, int index) {
    const skink_completion *completion = &((struct job *)td->io_ops_data)->completions[index];
    struct io_u *io = completion->tag;
    io->error = -completion->result;
    if (io->error)
        log_err("skink: %s\n", skink_error());
    return io;
}

static int nothing(struct thread_data *td, struct fio_file *file) {
    return 0;
}

struct ioengine_ops ioengine = {
    .name = "skink",
    .version = FIO_IOOPS_VERSION,
    .flags = FIO_DISKLESSIO | FIO_NODISKUTIL | FIO_NOEXTEND,
    .setup = setup,
    .cleanup = cleanup,
    .queue = queue,
    .commit = commit,
    .getevents = get_events,
    .event = event,
    .open_file = nothing,
    .close_file = nothing,
    .invalidate = nothing,
    .unlink_file = nothing,
    .options = options,
    .option_struct_size = sizeof(struct skink_options),
};
