// This file is CommonJS in both builds, because `import.meta` is a syntax error under Jest and in a CommonJS bundle.

/** The path of this file, or of the CommonJS bundle that holds it. An ES bundle has none. */
export = typeof __filename === 'string' ? __filename : undefined;
