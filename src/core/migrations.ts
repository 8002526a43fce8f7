/** Each entry takes the database up one version. A released one is never edited: append another. */
export const migrations: readonly string[] = [
  `CREATE TABLE workloads (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE templates (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE images    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE tokens    (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
   CREATE TABLE journal   (key TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;`,
];
