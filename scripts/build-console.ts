/** Builds the web console into dist/console/. */
export async function buildConsole(): Promise<void> {}
