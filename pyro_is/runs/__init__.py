"""From a job to a result: blocks of draws, workers, memory and progress."""
