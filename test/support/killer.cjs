// Preloaded into an agent. Once the file $KILL_FILE holds a number, the agent dies at that edge of a write to its journal:
// 1 is just before the first write, 2 is just after it, and so on.
const { existsSync, readFileSync, rmSync } = require("node:fs");

if (process.argv.includes("agent")) {
  const Database = require("libsql");
  const { prepare } = Database.prototype;
  let edges = 0;
  const edge = () => {
    if (!existsSync(process.env.KILL_FILE)) edges = 0;
    else if (++edges === Number(readFileSync(process.env.KILL_FILE, "utf8"))) {
      rmSync(process.env.KILL_FILE);
      process.kill(process.pid, "SIGKILL");
    }
  };
  Database.prototype.prepare = function (sql) {
    const statement = prepare.call(this, sql);
    const [, table] = /^(?:INSERT INTO|DELETE FROM) (journal|jobs|seeds)/.exec(sql) ?? [];
    if (!table) return statement;
    const { run } = statement;
    statement.run = (values) => {
      const counts = table !== "journal" || values[0].startsWith("instance:");
      if (counts) edge();
      const result = run.call(statement, values);
      if (counts) edge();
      return result;
    };
    return statement;
  };
}
