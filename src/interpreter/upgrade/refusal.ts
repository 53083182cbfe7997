/**
 * Thrown when a run cannot move to another version. Its changes must then be discarded. The message holds nothing of
 * the run's own data, so all runs that are refused for one cause have the same.
 */
export class UpgradeRefusal extends Error {}
