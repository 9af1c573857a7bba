"""What a trial needs beside its main fit: the sample size, imputation after dropout, and time to first event."""
