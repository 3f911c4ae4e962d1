/* The stall watchdog's two threads. _run/watchdog.py has the rules, and makes the files.
 *
 * They are not Python's threads, because a rank that waits inside PETSc keeps the interpreter's
 * lock. The courier does all that touches files, so that a dead disk cannot silence the judge. */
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

/* Set at the start of a watch. `pulse` holds a count of this rank's steps, and what it is doing now. */
static volatile int64_t *pulse;
static char folder[PATH];
static int rank, ranks;
static double stall, pace, product_patience, work_patience, deadline, grace;
static int (*mpi_abort)(intptr_t, int);
static intptr_t world;

/* Shared between the threads. `now` leaves out any time for which the whole job was suspended. */
static _Atomic double now, limit, heard_at, work_seen_at;
static _Atomic int has_worked, wants_floor, has_floor, uses_files;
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

static void *courier(void *number)
{
    int64_t beats = 0, neighbour = 0, work = 0;
    for (double last = 0, turn = 0, asked_at = -INFINITY; (intptr_t)number == watch_number; nap(POLL)) {
        /* One rank reports. If it cannot reach the launcher, the next has its turn soon after. */
        if (wants_floor && !has_floor && now - asked_at > 3) {
            has_floor = open_file("stalled", turn++, O_WRONLY | O_CREAT | O_EXCL) >= 0 || errno != EEXIST;
            asked_at = now;
        }
        if (now - last < limit / 8) continue;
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
    nap(10);
    _exit(STATUS);
}

static void report_and_abort(double quiet, int is_silent, int is_late)
{
    char text[3 * PATH], cause[80] = "a rank may be frozen, or a node cut off";
    if (is_silent) snprintf(cause, sizeof cause, "rank %d gives no sign of life", (rank + 1) % ranks);
    pthread_mutex_lock(&advice_lock);
    int length = snprintf(text, sizeof text, "distflex: error: The job has stalled, with no progress for %.0f s%s: %s. %s\n",
                          quiet, is_late ? " and --max-time at hand" : "", cause, advice);
    if (write(STDERR_FILENO, text, length) >= 0) nap(0.3); /* The launcher must first pass it on. */
    /* Only an abort makes a launcher give up on a node that it cannot reach. */
    pthread_t thread;
    if (mpi_abort && !pthread_create(&thread, NULL, leave, NULL)) mpi_abort(world, STATUS), nap(10);
    _exit(STATUS);
}

static void *judge(void *number)
{
    int64_t steps = pulse[0];
    double stepped_at = 0, worked_at = 0, longest = 0, clock = seconds(), asked_at = 0;
    for (; (intptr_t)number == watch_number; nap(POLL)) {
        double before = clock;
        now = now + MIN((clock = seconds()) - before, 10 * POLL);
        if (pulse[0] != steps) {
            longest = MAX(longest, now - stepped_at);
            steps = pulse[0], stepped_at = worked_at = now, has_worked = 1;
        }
        double quiet = now - stepped_at, allowed = MAX(stall, pace * longest), left = deadline - clock;
        int doing = pulse[1], is_late = left < grace;
        double patience = doing == IN_PRODUCT ? product_patience : work_patience;
        if (doing == IN_PRODUCT && left < 2 * grace) patience = MIN(patience, grace);
        if (doing != WAITING && quiet < MAX(patience, 4 * longest)) worked_at = now, has_worked = 1;
        /* The marks come more often well before the limit is cut, so that none is then overdue. */
        limit = left < 3 * grace ? MIN(allowed, grace) : MIN(allowed, work_patience);
        if (!uses_files) allowed = MAX(allowed, product_patience);
        if (is_late) allowed = MIN(allowed, uses_files ? grace : MAX(grace, 4 * longest));
        int is_silent = uses_files && now - heard_at > allowed;
        if (quiet <= allowed || !(is_silent || now - MAX(worked_at, work_seen_at) > allowed)) wants_floor = 0;
        else if (!wants_floor) {
            wants_floor = 1;
            asked_at = now;
        } else if (has_floor || now - asked_at > (uses_files ? 20 : 0) + 5.0 * rank / ranks)
            report_and_abort(quiet, is_silent, is_late);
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
    now = heard_at = work_seen_at = wants_floor = has_floor = 0;
    pulse = array.data, world = handle, deadline = seconds() + left, limit = stall;
    uses_files = *strcpy(folder, path) != 0;
    void *mpi = dlopen(library, RTLD_LAZY);
    mpi_abort = mpi ? (int (*)(intptr_t, int))dlsym(mpi, "MPI_Abort") : NULL;
    if ((uses_files && !launch(courier)) || !launch(judge)) return PyErr_SetFromErrno(PyExc_OSError);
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
