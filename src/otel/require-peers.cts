// Bundlers follow a literal require(), and within a try block they let the package be absent.
type OnFailure = (error: unknown) => unknown;

export = {
  api(onFailure: OnFailure): unknown {
    try {
      return require('@opentelemetry/api');
    } catch (error) {
      return onFailure(error);
    }
  },
};
