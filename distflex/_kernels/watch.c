/* The stall watchdog's two threads. _run/watchdog.py has the rules, and makes the files.
 *
 * They are not Python's threads, because a rank that waits inside PETSc keeps the interpreter's
 * lock. One exchanges heartbeats through files. The other decides whether the job has stalled, and
 * touches no file, so that a dead disk cannot silence it. All times are in seconds. */
#include "binding.h"
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { WORKING, WAITING, IN_PRODUCT }; /* as in _parallel/clock.py */
enum { STATUS = 75, PATH = 4200 };
#define POLL 0.1
/* A longer gap between two polls means that the job was suspended, and counts as only this long. */
#define LONGEST_POLL (10 * POLL)
/* So many heartbeats fit in the time after which a silent rank counts as frozen. */
#define BEATS_IN_LIMIT 8
/* A step of up to this many times the longest one so far is always waited for. */
#define SLOW_STEP 4
/* One rank reports a stall. If it cannot reach the launcher, another has its turn this much later. */
#define REPORT_TURN 3
/* A rank that gets no turn in this time has lost the files, and reports without one. */
#define TURN_PATIENCE 20
/* Such reports are spread over this time by rank, so that the first ends the job before the next. */
#define REPORT_SPREAD 5.0
/* The launcher needs this long to pass a message on, and gets this long to end the job. */
#define FORWARDING 0.3
#define ABORT_PATIENCE 10

/* Set at the start of a watch. `pulse` holds a count of this rank's steps, and what it is doing now. */
static volatile int64_t *pulse;
static char folder[PATH];
static int rank, ranks;
static double stall, pace, product_patience, work_patience, deadline, grace;
static int (*mpi_abort)(intptr_t, int);
static intptr_t world;

/* Shared between the threads. `now` leaves out any time for which the whole job was suspended. */
static _Atomic double now, limit, heard_at, work_seen_at;
static _Atomic int has_worked, wants_to_report, may_report, uses_files;
/* A thread ends once this is no longer the number that it was started with. */
static _Atomic intptr_t watch_number;
static pthread_mutex_t advice_lock = PTHREAD_MUTEX_INITIALIZER;
static char advice[2 * PATH] = "There is no checkpoint yet. Run again with --resume.";

static double seconds(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void nap(double length) { usleep(length * 1e6); }

static int open_file(const char *name, int number, int flags)
{
    char path[PATH + 32];
    snprintf(path, sizeof path, "%s/%s-%d", folder, name, number);
    return open(path, flags | O_CLOEXEC, 0666);
}

/* The files are opened afresh each time, since that is when network file systems compare notes. */
static void put_mark(const char *name, int number, int64_t mark)
{
    int file = open_file(name, number, O_WRONLY);
    if (file < 0) return;
    if (write(file, &mark, sizeof mark) < 0) mark = 0;
    close(file);
}

static int has_new_mark(const char *name, int number, int64_t *last)
{
    int64_t mark, before = *last;
    int file = open_file(name, number, O_RDONLY);
    if (file < 0) return 0;
    if (read(file, &mark, sizeof mark) == sizeof mark) *last = mark;
    close(file);
    return *last != before;
}

static void *exchange_heartbeats(void *number)
{
    int64_t beats = 0, neighbour = 0, work = 0;
    double last = 0;
    double asked_at = -INFINITY;
    int turn = 0;
    for (; (intptr_t)number == watch_number; nap(POLL)) {
        /* The rank that creates a turn's file is the one to report. */
        if (wants_to_report && !may_report && now - asked_at > REPORT_TURN) {
            may_report = open_file("stalled", turn++, O_WRONLY | O_CREAT | O_EXCL) >= 0 || errno != EEXIST;
            asked_at = now;
        }
        if (now - last < limit / BEATS_IN_LIMIT) continue;
        last = now;
        put_mark("rank", rank, ++beats);
        if (has_worked) {
            has_worked = 0;
            put_mark("work", 0, beats * ranks + rank);
        }
        if (has_new_mark("rank", (rank + 1) % ranks, &neighbour)) heard_at = now;
        if (has_new_mark("work", 0, &work)) work_seen_at = now;
    }
    return NULL;
}

static void *leave(void *unused)
{
    nap(ABORT_PATIENCE);
    _exit(STATUS);
}

static void report_and_abort(double quiet, int is_silent, int is_late)
{
    char text[3 * PATH], cause[80] = "a rank may be frozen, or a node cut off";
    if (is_silent) snprintf(cause, sizeof cause, "rank %d gives no sign of life", (rank + 1) % ranks);
    pthread_mutex_lock(&advice_lock);
    int length = snprintf(text, sizeof text, "distflex: error: The job has stalled, with no progress for %.0f s%s: %s. %s\n",
                          quiet, is_late ? " and --max-time at hand" : "", cause, advice);
    if (write(STDERR_FILENO, text, length) >= 0) nap(FORWARDING);
    /* Only an abort makes a launcher give up on a node that it cannot reach. */
    pthread_t thread;
    if (mpi_abort && !pthread_create(&thread, NULL, leave, NULL)) {
        mpi_abort(world, STATUS);
        nap(ABORT_PATIENCE);
    }
    _exit(STATUS);
}

static void *detect_stall(void *number)
{
    int64_t steps = pulse[0];
    double stepped_at = 0, worked_at = 0, asked_at = 0;
    double longest = 0; /* of the steps so far */
    double clock = seconds();
    for (; (intptr_t)number == watch_number; nap(POLL)) {
        double before = clock;
        clock = seconds();
        now = now + MIN(clock - before, LONGEST_POLL);
        if (pulse[0] != steps) {
            longest = MAX(longest, now - stepped_at);
            steps = pulse[0];
            stepped_at = now;
            worked_at = now;
            has_worked = 1;
        }
        double quiet = now - stepped_at;
        double left = deadline - clock;
        int doing = pulse[1];
        int is_late = left < grace;

        /* A rank in the middle of a step counts as working, until its patience runs out. */
        double patience = doing == IN_PRODUCT ? product_patience : work_patience;
        if (doing == IN_PRODUCT && left < 2 * grace) patience = MIN(patience, grace);
        if (doing != WAITING && quiet < MAX(patience, SLOW_STEP * longest)) {
            worked_at = now;
            has_worked = 1;
        }

        /* How long the job may go without progress. Near the deadline this is cut to `grace`, and
         * the heartbeats quicken well before that, so that none is then overdue. */
        double allowed = MAX(stall, pace * longest);
        limit = left < 3 * grace ? MIN(allowed, grace) : MIN(allowed, work_patience);
        if (!uses_files) allowed = MAX(allowed, product_patience);
        if (is_late) allowed = MIN(allowed, uses_files ? grace : MAX(grace, SLOW_STEP * longest));

        int is_silent = uses_files && now - heard_at > allowed; /* of the next rank */
        int are_all_idle = now - MAX(worked_at, work_seen_at) > allowed;
        int has_stalled = quiet > allowed && (is_silent || are_all_idle);
        double longest_wait = (uses_files ? TURN_PATIENCE : 0) + REPORT_SPREAD * rank / ranks;
        if (!has_stalled) {
            wants_to_report = 0;
        } else if (!wants_to_report) {
            wants_to_report = 1;
            asked_at = now;
        } else if (may_report || now - asked_at > longest_wait) {
            report_and_abort(quiet, is_silent, is_late);
        }
    }
    return NULL;
}

static int launch(void *(*work)(void *))
{
    sigset_t all, before;
    pthread_t thread;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setdetachstate(&small, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&small, 1 << 20);
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    errno = pthread_create(&thread, &small, work, (void *)watch_number);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !errno;
}

BIND(start)
{
    PyObject *counters;
    Array array;
    const char *path, *library;
    unsigned long long handle;
    double left;
    PARSE("OyiiddddddyK", &counters, &path, &rank, &ranks, &stall, &pace, &product_patience,
          &work_patience, &left, &grace, &library, &handle);
    if (!longs(counters, &array)) return NULL;
    REQUIRE(array.count == 2 && strlen(path) < PATH);
    Py_INCREF(counters); /* for good, since a thread may outlive its watch by a moment */
    watch_number++;
    now = heard_at = work_seen_at = wants_to_report = may_report = 0;
    pulse = array.data;
    world = handle;
    deadline = seconds() + left;
    limit = stall;
    strcpy(folder, path);
    uses_files = folder[0] != 0;
    void *mpi = dlopen(library, RTLD_LAZY);
    mpi_abort = mpi ? (int (*)(intptr_t, int))dlsym(mpi, "MPI_Abort") : NULL;
    if (uses_files && !launch(exchange_heartbeats)) return PyErr_SetFromErrno(PyExc_OSError);
    if (!launch(detect_stall)) return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

BIND(advise)
{
    const char *text;
    PARSE("y", &text);
    pthread_mutex_lock(&advice_lock);
    snprintf(advice, sizeof advice, "%s", text);
    pthread_mutex_unlock(&advice_lock);
    Py_RETURN_NONE;
}

BIND(forget_files)
{
    uses_files = 0;
    Py_RETURN_NONE;
}

BIND(stop)
{
    watch_number++;
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {ROW(start), ROW(advise), ROW(forget_files), ROW(stop), {NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "watch", NULL, 0, functions};

PyMODINIT_FUNC PyInit_watch(void) { return PyModuleDef_Init(&module); }
