// Bundlers follow a literal require(), and within a try block they let the package be absent.
type OnFailure = (error: unknown) => unknown;

export = {
  pg(onFailure: OnFailure): unknown {
    try {
      return require('pg');
    } catch (error) {
      return onFailure(error);
    }
  },
};
