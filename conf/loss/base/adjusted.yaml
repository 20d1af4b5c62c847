# @package loss
gamma: 1.0  # strength of the margins or temperatures; 0 is plain cross-entropy
tau: 1.0  # strength of the offsets
tuning: theory  # theory, standard, optimal or auto
choose_method: false  # whether auto may choose another method
objective: worst_class_error  # for optimal and auto; or minimax, balanced_error, macro_f1
