/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Code generated from rules/rctl/resource.go; DO NOT EDIT. */
/* clang-format off */
#pragma once

enum resource {
	CPUTIME,
	DATASIZE,
	STACKSIZE,
	COREDUMPSIZE,
	MEMORYUSE,
	MEMORYLOCKED,
	MAXPROC,
	OPENFILES,
	VMEMORYUSE,
	PSEUDOTERMINALS,
	SWAPUSE,
	NTHR,
	MSGQQUEUED,
	MSGQSIZE,
	NMSGQ,
	NSEM,
	NSEMOP,
	NSHM,
	SHMSIZE,
	WALLCLOCK,
	PCPU,
	READBPS,
	WRITEBPS,
	READIOPS,
	WRITEIOPS,
	/* Not a resource: marks the subjects whose processes are given rlimits. */
	RLIMITS,
};

/* In the order of enum resource. The five rates are running totals; pcpu's is cputime_ns. */
struct usage {
	__s64 cputime_ns;
	__s64 datasize;
	__s64 stacksize;
	__s64 coredumpsize;
	__s64 memoryuse;
	__s64 memorylocked;
	__s64 maxproc;
	__s64 openfiles;
	__s64 vmemoryuse;
	__s64 pseudoterminals;
	__s64 swapuse;
	__s64 nthr;
	__s64 msgqqueued;
	__s64 msgqsize;
	__s64 nmsgq;
	__s64 nsem;
	__s64 nsemop;
	__s64 nshm;
	__s64 shmsize;
	__s64 wallclock_ns;
	__s64 private_bytes;
	__s64 read_bytes;
	__s64 write_bytes;
	__s64 read_ops;
	__s64 write_ops;
};

#define NUM_RLIMITS 6
#define EACH_OF_IO(X) X(READBPS) X(WRITEBPS) X(READIOPS) X(WRITEIOPS)
#define EACH_HELD_RESOURCE(X) X(DATASIZE) X(STACKSIZE) X(MEMORYUSE) X(MEMORYLOCKED) X(MAXPROC) X(OPENFILES) X(VMEMORYUSE) X(SWAPUSE) X(NTHR)
#define EACH_OF_OBJECTS(X) X(PSEUDOTERMINALS) X(MSGQQUEUED) X(MSGQSIZE) X(NMSGQ) X(NSEM) X(NSHM) X(SHMSIZE)
#define EACH_MAPPED(X) X(DATASIZE) X(STACKSIZE) X(MEMORYLOCKED) X(VMEMORYUSE)
#define EACH_PAGED(X) X(MEMORYUSE) X(SWAPUSE)
#define EACH_FORKED(X) X(DATASIZE) X(STACKSIZE) X(MEMORYLOCKED) X(MAXPROC) X(OPENFILES) X(VMEMORYUSE) X(NTHR)
