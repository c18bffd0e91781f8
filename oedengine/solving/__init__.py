"""From a request to its result: choosing a method, optimising, scoring and planning, in resumable stages."""
