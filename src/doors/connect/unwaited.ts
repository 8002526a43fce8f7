/** For work that does not wait for its watcher, who misses messages instead once `mostUnread` are behind. */
export function unwaited<T>(report: (message: T) => Promise<void>, mostUnread: number): (message: T) => void {
  let unread = 0;
  return (message) => {
    if (unread >= mostUnread) return;
    unread++;
    void report(message).then(() => unread--);
  };
}
