version: v2
clean: true
plugins:
  - local: node_modules/.bin/protoc-gen-es
    out: src/wire/gen
    opt: [target=ts, import_extension=js]
