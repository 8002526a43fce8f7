// What a sandbox may ask of the kernel. Anything else fails as if the kernel lacked it, so programs fall back.

const allowed = {
  files: `access chdir chmod chown close close_range copy_file_range creat dup dup2 dup3 faccessat faccessat2 fadvise64
    fallocate fchdir fchmod fchmodat fchmodat2 fchown fchownat fcntl fdatasync flock fstat fstatfs fsync ftruncate
    futimesat getcwd getdents getdents64 ioctl lchown link linkat lseek lstat mkdir mkdirat mknod mknodat newfstatat
    open openat openat2 pipe pipe2 pread64 preadv preadv2 pwrite64 pwritev pwritev2 read readahead readlink readlinkat
    readv rename renameat renameat2 rmdir sendfile splice stat statfs statx symlink symlinkat sync sync_file_range
    syncfs tee truncate umask unlink unlinkat utime utimensat utimes write writev chroot`,
  attributes: `fgetxattr flistxattr fremovexattr fsetxattr getxattr lgetxattr listxattr llistxattr lremovexattr lsetxattr
    removexattr setxattr`,
  waiting: `epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2 futex futex_waitv
    inotify_add_watch inotify_init inotify_init1 inotify_rm_watch io_cancel io_destroy io_getevents io_pgetevents
    io_setup io_submit poll ppoll pselect6 select signalfd signalfd4`,
  memory: `brk get_mempolicy madvise membarrier memfd_create mincore mlock mlock2 mlockall mmap mprotect mremap msync
    munlock munlockall munmap pkey_alloc pkey_free pkey_mprotect`,
  processes: `arch_prctl execve execveat exit exit_group fork get_robust_list get_thread_area getpgid getpgrp getpid getppid
    getpriority getrlimit getrusage getsid gettid ioprio_get ioprio_set pidfd_open prctl prlimit64 process_vm_readv
    process_vm_writev ptrace restart_syscall rseq set_robust_list set_thread_area set_tid_address setpgid setpriority
    setrlimit setsid times vfork wait4 waitid`,
  scheduling: `getcpu sched_get_priority_max sched_get_priority_min sched_getaffinity sched_getattr sched_getparam
    sched_getscheduler sched_rr_get_interval sched_setaffinity sched_setattr sched_setparam sched_setscheduler
    sched_yield`,
  signals: `alarm kill pause pidfd_send_signal rt_sigaction rt_sigpending rt_sigprocmask rt_sigqueueinfo rt_sigreturn
    rt_sigsuspend rt_sigtimedwait rt_tgsigqueueinfo sigaltstack tgkill tkill`,
  identity: `capget capset getegid geteuid getgid getgroups getresgid getresuid getuid setfsgid setfsuid setgid setgroups
    setregid setresgid setresuid setreuid setuid`,
  selfRestraint: "landlock_add_rule landlock_create_ruleset landlock_restrict_self seccomp",
  time: `clock_getres clock_gettime clock_nanosleep getitimer gettimeofday nanosleep setitimer time timer_create
    timer_delete timer_getoverrun timer_gettime timer_settime timerfd_create timerfd_gettime timerfd_settime`,
  sockets: `accept accept4 bind connect getpeername getsockname getsockopt listen recvfrom recvmmsg recvmsg sendmmsg sendmsg
    sendto setsockopt shutdown socketpair`,
  ipc: `mq_getsetattr mq_notify mq_open mq_timedreceive mq_timedsend mq_unlink msgctl msgget msgrcv msgsnd semctl semget
    semop semtimedop shmat shmctl shmdt shmget`,
  // sethostname is for the guest agent: commands lack the capability.
  system: "getrandom sethostname sysinfo uname",
};

/** Refused with EPERM, which tools explain better than a missing call. */
const forbidden = `acct add_key bpf clock_adjtime clock_settime delete_module finit_module fsconfig fsmount fsopen
  init_module io_uring_setup kexec_load keyctl mount move_mount open_by_handle_at open_tree perf_event_open pivot_root
  reboot request_key setns settimeofday swapoff swapon syslog umount2 unshare userfaultfd`;

const [EPERM, ENOSYS] = [1, 38];
/** Every CLONE_NEW* flag. A namespace of its own would hand a process the capabilities that we took away. */
const NEW_NAMESPACES = 0x7e020000;
/** Unix, IPv4, IPv6 and netlink. Above all not vsock, which no network namespace confines. */
const SOCKET_FAMILIES = [1, 2, 10, 16];
/** The default, 32-bit, without address randomisation (for debuggers), and the query. */
const PERSONALITIES = [0, 8, 0x40000, 0xffffffff];

function words(text: string): string[] {
  return text.trim().split(/\s+/);
}

function allowWhenFirstArgumentIs(name: string, value: number): object {
  return { names: [name], action: "SCMP_ACT_ALLOW", args: [{ index: 0, value, op: "SCMP_CMP_EQ" }] };
}

export const seccompProfile = {
  defaultAction: "SCMP_ACT_ERRNO",
  defaultErrnoRet: ENOSYS,
  architectures: [process.arch === "arm64" ? "SCMP_ARCH_AARCH64" : "SCMP_ARCH_X86_64"],
  syscalls: [
    { names: Object.values(allowed).flatMap(words), action: "SCMP_ACT_ALLOW" },
    { names: words(forbidden), action: "SCMP_ACT_ERRNO", errnoRet: EPERM },
    // clone3 stays unknown: a filter cannot read its flags, and C libraries then use clone.
    {
      names: ["clone"],
      action: "SCMP_ACT_ALLOW",
      args: [{ index: 0, value: NEW_NAMESPACES, valueTwo: 0, op: "SCMP_CMP_MASKED_EQ" }],
    },
    ...SOCKET_FAMILIES.map((family) => allowWhenFirstArgumentIs("socket", family)),
    ...PERSONALITIES.map((persona) => allowWhenFirstArgumentIs("personality", persona)),
  ],
};
