/** Each entry takes the database up one version. A released one is never edited: append another. */
export const migrations: readonly string[] = [
  `CREATE TABLE workloads (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE templates (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE images    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE tokens    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE journal   (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;`,
  // Networks and sleep. A sandbox that was made without a network keeps having none.
  `UPDATE workloads SET document = json_insert(document,
     '$.previews', json('[]'), '$.spec.network', 'none', '$.spec.ports', json('[]'),
     '$.spec.tenant', '', '$.spec.pool', 'default', '$.spec.secrets', json('{}'),
     '$.spec.sleep', json('{"sleepAfterSec":0,"warmAfterSec":0,"minRunningSec":0,"minWarmSec":0,"pinned":false}'))`,
  "CREATE TABLE instances (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT",
  `CREATE TABLE storage  (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE sources  (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE jobs     (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE backups  (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE seeds    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE facts    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;`,
];
