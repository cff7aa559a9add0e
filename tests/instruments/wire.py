def checked(*commands, query=":SYST:ERR?", reply='+0,"No error"'):
    """Return the transcript of commands that are each followed by a look at the error queue."""
    return [pair for command in commands for pair in ((command, None), (query, reply))]
